# promtool test rules alerts-test.yml. Each rule has a series that must fire and one that must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'sheath_ca_expiry_timestamp_seconds{ca="1"}', values: "864000x20" }
      - { series: 'sheath_ca_modems{ca="1"}', values: "5x20" }
      - { series: 'sheath_ca_expiry_timestamp_seconds{ca="2"}', values: "86400000x20" }
      - { series: 'sheath_ca_modems{ca="2"}', values: "5x20" }
      - { series: 'sheath_messages_total{domain="1",kind="auth_rejects"}', values: "0+100x20" }
      - { series: 'sheath_messages_total{domain="2",kind="auth_replies"}', values: "0+100x20" }
      - { series: 'sheath_worker_stalled{core="1"}', values: "1x20" }
      - { series: 'sheath_worker_stalled{core="2"}', values: "0x20" }
      - { series: 'sheath_link_up{port="a"}', values: "0x20" }
      - { series: 'sheath_link_up{port="b"}', values: "1x20" }
      - { series: 'sheath_drops_total{domain="1",reason="transmit-full"}', values: "0+100x20" }
      - { series: 'sheath_received_packets_total{domain="1"}', values: "0+10000x20" }
      - { series: 'sheath_drops_total{domain="2",reason="filtered"}', values: "0+100x20" }
      - { series: 'sheath_received_packets_total{domain="2"}', values: "0+10000x20" }
      - { series: 'sheath_port_losses_total{port="a"}', values: "0+600x20" }
      - { series: 'sheath_port_losses_total{port="b"}', values: "7x20" }
      - { series: 'up{job="sheath",instance="a"}', values: "0x20" }
      - { series: 'up{job="sheath",instance="b"}', values: "1x20" }
      - { series: 'sheath_revocation_failing{method="crl"}', values: "1x20" }
      - { series: 'sheath_revocation_failing{method="ocsp"}', values: "0x20" }
      - { series: 'sheath_cluster_role{group="a",instance="1",role="active"}', values: "1x20" }
      - { series: 'sheath_cluster_protected{group="a",instance="1"}', values: "1x20" }
      - { series: 'sheath_cluster_standbys{group="a",instance="1"}', values: "1x20" }
      - { series: 'sheath_cluster_role{group="a",instance="2",role="active"}', values: "0x20" }
      - { series: 'sheath_cluster_protected{group="a",instance="2"}', values: "0x20" }
      - { series: 'sheath_cluster_standbys{group="a",instance="2"}', values: "1x20" }
      - { series: 'sheath_cluster_role{group="b",instance="3",role="active"}', values: "1x20" }
      - { series: 'sheath_cluster_protected{group="b",instance="3"}', values: "0x20" }
      - { series: 'sheath_cluster_standbys{group="b",instance="3"}', values: "0x20" }
      - { series: 'sheath_cluster_role{group="c",instance="4",role="active"}', values: "1x20" }
      - { series: 'sheath_cluster_protected{group="c",instance="4"}', values: "1x20" }
      - { series: 'sheath_cluster_standbys{group="c",instance="4"}', values: "0x20" }
      - { series: 'sheath_cluster_role{group="d",instance="5",role="active"}', values: "0x20" }
      - { series: 'sheath_cluster_protected{group="d",instance="5"}', values: "1x20" }
      - { series: 'sheath_cluster_standbys{group="d",instance="5"}', values: "0x20" }
    promql_expr_test:
      - expr: sum without (__name__, alertstate, severity, job) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="SheathCaExpiring",ca="1"}', value: 1 }
          - { labels: '{alertname="SheathRejectSurge",domain="1"}', value: 1 }
          - { labels: '{alertname="SheathWorkerStalled",core="1"}', value: 1 }
          - { labels: '{alertname="SheathLinkDown",port="a"}', value: 1 }
          - { labels: '{alertname="SheathDrops",domain="1"}', value: 1 }
          - { labels: '{alertname="SheathPortLosses",port="a"}', value: 1 }
          - { labels: '{alertname="SheathUnreachable",instance="a"}', value: 1 }
          - { labels: '{alertname="SheathRevocationFailing",method="crl"}', value: 1 }
          - { labels: '{alertname="SheathUnprotected",group="b",instance="3"}', value: 1 }
          - { labels: '{alertname="SheathNoStandby",group="c",instance="4"}', value: 1 }
          - { labels: '{alertname="SheathNotOneActive",group="d"}', value: 1 }
