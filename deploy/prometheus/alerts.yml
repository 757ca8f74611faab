# One job is one service: all the instances that share a --name. If yours is not "farflung", rename it in the last rule.
groups:
  - name: farflung
    rules:
      # Without the instance, so that a rebalance does not start the clock again. A service that is catching up is well.
      - alert: FarflungLagGrows
        expr: |
          max by (job, partition) (farflung_lag_messages) > 10000
          and
          deriv(max by (job, partition) (farflung_lag_messages)[10m:1m]) >= 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Partition {{ $labels.partition }} is {{ $value | humanize }} messages behind, and not catching up.
          action: Give its instance a whole core, use --client confluent, or add partitions and instances.

      - alert: FarflungCheckpointStale
        expr: |
          time() - farflung_checkpoint_last_success_timestamp_seconds > 300
          and
          farflung_ready == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has not saved all that it consumed for over five minutes."
          action: Read its log for the cause; make room on its volume, or restore its access to the state topic.

      - alert: FarflungRejects
        expr: |
          sum by (job) (rate(farflung_points_total{outcome="rejected"}[5m]))
          /
          sum by (job) (rate(farflung_points_total[5m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the messages are rejected."
          action: Read the reasons on the page or on the rejects topic, mend the producer, and publish them again.

      # Without Kafka the lag stands still and nothing needs saving, so no other alert would fire.
      - alert: FarflungBrokerUnreachable
        expr: farflung_broker_reachable == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach Kafka, so its answers may be out of date."
          action: Read its log for the cause; check the brokers, the network and the credentials.

      - alert: FarflungNoInstanceReady
        expr: |
          max by (job) (farflung_ready) == 0
          or
          absent(farflung_ready{job="farflung"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No instance is ready, so no request is answered.
          action: Ask /readyz what an instance waits for. If it has stopped, its last log line gives the remedy.
