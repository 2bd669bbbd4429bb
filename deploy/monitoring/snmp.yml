# The module `sheath` for Prometheus' snmp_exporter. Before its version 0.23, delete the line `modules:`.
modules:
  sheath:
    get: [1.3.6.1.2.1.1.3.0]
    walk:
      - 1.3.6.1.2.1.2.2.1.8
      - 1.3.6.1.2.1.31.1.1.1.15
      - 1.3.6.1.2.1.31.1.1.1.6
      - 1.3.6.1.2.1.31.1.1.1.10
      - 1.3.6.1.2.1.2.2.1.13
      - 1.3.6.1.2.1.2.2.1.14
      - 1.3.6.1.2.1.2.2.1.19
      - 1.3.6.1.2.1.126.1.2.1.1.6
      - 1.3.6.1.2.1.126.1.2.1.1.8
      - 1.3.6.1.2.1.126.1.2.1.1.9
      - 1.3.6.1.2.1.31.1.1.1.18
      - 1.3.6.1.4.1.4491.2.1.20.1.3.1.2
      - 1.3.6.1.4.1.4491.2.1.20.1.3.1.6
      - 1.3.6.1.4.1.4491.2.1.11.1.8.1.1
      - 1.3.6.1.3.83.4.1.6.1.11
    metrics:
      - name: sysUpTime
        oid: 1.3.6.1.2.1.1.3
        type: gauge
        help: Hundredths of a second since the daemon started.
      - name: ifOperStatus
        oid: 1.3.6.1.2.1.2.2.1.8
        type: gauge
        help: 1 is up, 2 has a link down, and 5 waits for its next hop.
        indexes: [{ labelname: ifIndex, type: gauge }]
        lookups:
          - { labels: [ifIndex], labelname: ifAlias, oid: 1.3.6.1.2.1.31.1.1.1.18, type: DisplayString }
      - name: ifHighSpeed
        oid: 1.3.6.1.2.1.31.1.1.1.15
        type: gauge
        help: The cable port's speed in Mb/s.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: ifHCInOctets
        oid: 1.3.6.1.2.1.31.1.1.1.6
        type: counter
        help: Upstream bytes.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: ifHCOutOctets
        oid: 1.3.6.1.2.1.31.1.1.1.10
        type: counter
        help: Downstream bytes.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: ifInDiscards
        oid: 1.3.6.1.2.1.2.2.1.13
        type: counter
        help: Upstream frames dropped by policy.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: ifInErrors
        oid: 1.3.6.1.2.1.2.2.1.14
        type: counter
        help: Damaged upstream frames.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: ifOutDiscards
        oid: 1.3.6.1.2.1.2.2.1.19
        type: counter
        help: Downstream frames dropped by policy.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: docsBpi2CmtsAuthRequests
        oid: 1.3.6.1.2.1.126.1.2.1.1.6
        type: counter
        help: Auth Requests.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: docsBpi2CmtsAuthRejects
        oid: 1.3.6.1.2.1.126.1.2.1.1.8
        type: counter
        help: Auth Rejects.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: docsBpi2CmtsAuthInvalids
        oid: 1.3.6.1.2.1.126.1.2.1.1.9
        type: counter
        help: Auth Invalids.
        indexes: [{ labelname: ifIndex, type: gauge }]
      - name: docsIf3CmtsCmRegStatusValue
        oid: 1.3.6.1.4.1.4491.2.1.20.1.3.1.6
        type: gauge
        help: 8 is operational, and 9 has no traffic keys.
        indexes: [{ labelname: docsIf3CmtsCmRegStatusId, type: gauge }]
        lookups:
          - { labels: [docsIf3CmtsCmRegStatusId], labelname: mac, oid: 1.3.6.1.4.1.4491.2.1.20.1.3.1.2, type: PhysAddress48 }
      - name: docsSecCmtsCmSavStatsSavDiscards
        oid: 1.3.6.1.4.1.4491.2.1.11.1.8.1.1
        type: counter
        help: Frames dropped for their source address.
        indexes: [{ labelname: docsIf3CmtsCmRegStatusId, type: gauge }]
        lookups:
          - { labels: [docsIf3CmtsCmRegStatusId], labelname: mac, oid: 1.3.6.1.4.1.4491.2.1.20.1.3.1.2, type: PhysAddress48 }
      - name: docsSubMgtPktFilterMatches
        oid: 1.3.6.1.3.83.4.1.6.1.11
        type: counter
        help: Packets that a filter rule has decided.
        indexes: [{ labelname: group, type: gauge }, { labelname: rule, type: gauge }]
