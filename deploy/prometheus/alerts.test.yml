# promtool test rules deploy/prometheus/alerts.test.yml
rule_files:
  - alerts.yml

tests:
  - name: lag that grows or is stuck alerts, also across a rebalance; lag that is small or shrinks does not
    interval: 1m
    input_series:
      - series: farflung_lag_messages{job="farflung", instance="a", partition="0"}
        values: 20000+1000x10 stale
      - series: farflung_lag_messages{job="farflung", instance="b", partition="0"}
        values: _x11 31000+1000x9
      - series: farflung_lag_messages{job="farflung", instance="b", partition="1"}
        values: 900000-10000x20
      - series: farflung_lag_messages{job="farflung", instance="b", partition="2"}
        values: 0+100x20
      - series: farflung_lag_messages{job="farflung", instance="b", partition="3"}
        values: 50000x20
    alert_rule_test:
      - alertname: FarflungLagGrows
        eval_time: 14m
      - alertname: FarflungLagGrows
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: farflung, partition: "0", severity: warning}
            exp_annotations:
              summary: Partition 0 is 40k messages behind, and not catching up.
              action: &more Give its instance a whole core, use --client confluent, or add partitions and instances.
          - exp_labels: {job: farflung, partition: "3", severity: warning}
            exp_annotations:
              summary: Partition 3 is 50k messages behind, and not catching up.
              action: *more

  - name: an instance that stops saving alerts; one that saves or is still starting does not
    interval: 1m
    input_series:
      - series: farflung_checkpoint_last_success_timestamp_seconds{job="farflung", instance="stuck"}
        values: 0 60 120x18
      - series: farflung_ready{job="farflung", instance="stuck"}
        values: 1x20
      - series: farflung_checkpoint_last_success_timestamp_seconds{job="farflung", instance="saving"}
        values: 0+60x20
      - series: farflung_ready{job="farflung", instance="saving"}
        values: 1x20
      - series: farflung_checkpoint_last_success_timestamp_seconds{job="farflung", instance="starting"}
        values: 0x20
      - series: farflung_ready{job="farflung", instance="starting"}
        values: 0x20
    alert_rule_test:
      - alertname: FarflungCheckpointStale
        eval_time: 10m
      - alertname: FarflungCheckpointStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: farflung, instance: stuck, severity: warning}
            exp_annotations:
              summary: stuck has not saved all that it consumed for over five minutes.
              action: Read its log for the cause; make room on its volume, or restore its access to the state topic.

  - name: a steady share of rejects alerts; a stray reject, a short burst or silence does not
    interval: 1m
    input_series:
      - series: farflung_points_total{job="farflung", outcome="accepted"}
        values: 0+900x20
      - series: farflung_points_total{job="farflung", outcome="rejected"}
        values: 0+100x20
      - series: farflung_points_total{job="stray", outcome="accepted"}
        values: 0+900x20
      - series: farflung_points_total{job="stray", outcome="rejected"}
        values: 0+1x20
      - series: farflung_points_total{job="burst", outcome="accepted"}
        values: 0+900x20
      - series: farflung_points_total{job="burst", outcome="rejected"}
        values: 0x12 5000x7
      - series: farflung_points_total{job="silent", outcome="rejected"}
        values: 7x20
    alert_rule_test:
      - alertname: FarflungRejects
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: farflung, severity: warning}
            exp_annotations:
              summary: 10% of the messages are rejected.
              action: Read the reasons on the page or on the rejects topic, mend the producer, and publish them again.

  - name: one ready instance is enough; none alerts, whether they still run or are gone
    interval: 1m
    input_series:
      - series: farflung_ready{job="farflung", instance="a"}
        values: 1x10 0x9 stale
      - series: farflung_ready{job="farflung", instance="b"}
        values: 0x20 stale
    alert_rule_test:
      - alertname: FarflungNoInstanceReady
        eval_time: 10m
      - alertname: FarflungNoInstanceReady
        eval_time: 18m
        exp_alerts: &none-ready
          - exp_labels: {job: farflung, severity: critical}
            exp_annotations:
              summary: No instance is ready, so no request is answered.
              action: Ask /readyz what an instance waits for. If it has stopped, its last log line gives the remedy.
      - alertname: FarflungNoInstanceReady
        eval_time: 40m
        exp_alerts: *none-ready

  - name: an instance that has lost Kafka alerts; a change of leader does not
    interval: 1m
    input_series:
      - series: farflung_broker_reachable{job="farflung", instance="cut-off"}
        values: 1x4 0x5
      - series: farflung_broker_reachable{job="farflung", instance="election"}
        values: 1x6 0 1x2
    alert_rule_test:
      - alertname: FarflungBrokerUnreachable
        eval_time: 6m
      - alertname: FarflungBrokerUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: farflung, instance: cut-off, severity: critical}
            exp_annotations:
              summary: cut-off cannot reach Kafka, so its answers may be out of date.
              action: Read its log for the cause; check the brokers, the network and the credentials.
