groups:
  - name: sheath
    rules:
      - alert: SheathCaExpiring
        expr: (sheath_ca_expiry_timestamp_seconds - time()) / 86400 < 90 and sheath_ca_modems > 0
        labels: { severity: warning }
        annotations:
          summary: 'CA {{ $labels.ca }} has {{ $value | printf "%.0f" }} days left. Its modems will then be refused; see sheath show certs'
      - alert: SheathRejectSurge
        expr: sum without (kind) (increase(sheath_messages_total{kind=~"auth_rejects|refused_registrations"}[5m])) > 50
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Domain {{ $labels.domain }} is refusing many modems; see sheath show modems"
      - alert: SheathWorkerStalled
        expr: sheath_worker_stalled == 1
        labels: { severity: critical }
        annotations:
          summary: "The worker on core {{ $labels.core }} has stopped polling"
      - alert: SheathLinkDown
        expr: sheath_link_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The link of {{ $labels.port }} is down"
      # Only what is no subscriber's doing: overload, loss on the cable side, and keys that are missing.
      - alert: SheathDrops
        expr: >-
          sum without (reason) (rate(sheath_drops_total{reason=~"transmit-full|no-buffer|worker-busy|no-next-hop|lost-packet|no-key"}[5m]))
          > 0.001 * rate(sheath_received_packets_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Domain {{ $labels.domain }} loses over 0.1% of its {{ $labels.direction }} packets; see sheath show errors"
      - alert: SheathPortLosses
        expr: rate(sheath_port_losses_total[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Port {{ $labels.port }} is losing packets as {{ $labels.cause }}"
      - alert: SheathUnreachable
        expr: up{job="sheath"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Sheath is down, or its control thread is stalled"
      # Modems are let through meanwhile, so nothing else will show it.
      - alert: SheathRevocationFailing
        expr: sheath_revocation_failing > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Revocations cannot be learned by {{ $labels.method }}; see sheath show certs"
      - alert: SheathUnprotected
        expr: sheath_cluster_protected == 0 and ignoring (role) sheath_cluster_role{role="active"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "etcd lacks the state of group {{ $labels.group }}; see sheath cluster status"
      - alert: SheathNoStandby
        expr: sheath_cluster_standbys == 0 and sheath_cluster_protected == 1 and ignoring (role) sheath_cluster_role{role="active"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "No node could take over group {{ $labels.group }}; see sheath cluster status"
      - alert: SheathNotOneActive
        expr: sum by (group) (sheath_cluster_role{role="active"}) != 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Group {{ $labels.group }} has {{ $value }} active nodes"
