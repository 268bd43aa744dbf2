# Alert rules for Bluelight. They expect the job names of prometheus.yml, and a scrape every 15 s or sooner.

groups:
  - name: bluelight-run
    rules:
      - alert: BluelightFastPathDown
        expr: up{job="bluelight-run"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The fast path on {{ $labels.instance }} does not answer."
          description: "If only the process is dead, the wire forwards with no limit. Run `systemctl status bluelight-run`."

      - alert: BluelightFailedOpen
        expr: bluelight_failed_open == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "SIP bypasses a worker on {{ $labels.instance }}."
          description: "Nothing is held back for emergency calls. Look for a starved or stopped processor, then restart bluelight-run."

      - alert: BluelightUrgentMessagesShed
        expr: increase(bluelight_messages_total{class=~"emergency|callback|priority",verdict="shed"}[2m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is dropping {{ $labels.class }} messages."
          description: "They alone exceed the limit. Raise it if the servers can take more, or find the sender that fakes them."

      - alert: BluelightUrgentFramesLost
        expr: |
          increase(bluelight_kernel_dropped_frames_total{reason="first_ring_full"}[2m]) > 0
          or increase(bluelight_urgent_frames_lost_total{reason="no_room"}[2m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Urgent frames overflow a ring on {{ $labels.instance }}."
          description: "A worker is too slow. Give the ports more queues, and the workers processors of their own."

      - alert: BluelightSenderPastShare
        expr: increase(bluelight_urgent_frames_lost_total{reason="past_share"}[2m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A heavy sender loses frames that may be urgent at {{ $labels.instance }}."
          description: "If it is a real trunk, trust it and give it a weight. Otherwise filter it."

      - alert: BluelightFramesMisplaced
        expr: increase(bluelight_misplaced_frames_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A driver or a worker on {{ $labels.instance }} has lost track of frames."
          description: "Use copy mode if this is zero-copy mode, and report it with the output of `bluelight doctor`."

      - alert: BluelightEmergencyMessagesDelayed
        expr: histogram_quantile(0.99, rate(bluelight_queue_delay_seconds_bucket{class="emergency"}[2m])) > 0.2
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Emergency messages wait over 200 ms on {{ $labels.instance }}."
          description: "They are close to the limit on their own. Raise it if the servers can take more."

      - alert: BluelightCongested
        expr: |
          sum by (job, instance) (rate(bluelight_messages_total{class="normal",verdict="shed"}[2m])) > 0
          or sum by (job, instance) (rate(bluelight_xdp_frames_total{outcome=~"policed_.*"}[2m])) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is shedding ordinary traffic."
          description: "Bluelight is doing its job. Find out why the load is high."

      - alert: BluelightWireSilent
        expr: |
          sum by (job, instance) (rate(bluelight_xdp_frames_total{port="access"}[5m])) == 0
          or rate(bluelight_received_frames_total[5m]) == 0 and bluelight_tap == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No frame from the callers reaches {{ $labels.instance }}."
          description: "Check the cable, and whether traffic has moved to another path. Run `bluelight doctor`."

      - alert: BluelightPortLosingFrames
        expr: |
          rate(bluelight_redirect_failures_total[1m]) > 0
          or rate(bluelight_port_drops_total{reason=~"missed|transmit"}[1m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Frames are lost at the {{ $labels.port }} port of {{ $labels.instance }}: {{ $labels.reason }}."
          description: "Emergency calls may be among them. Run `bluelight doctor`, and see Lost frames in hardware.md."

      - alert: BluelightPortObstacle
        expr: bluelight_port_obstacle == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.port }} port of {{ $labels.instance }} changes or loses frames: {{ $labels.obstacle }}."
          description: "`bluelight doctor` prints the cure."

      - alert: BluelightPortHeldDown
        expr: bluelight_port_held_down == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds its {{ $labels.port }} port down."
          description: "The other port has no link. Check its cable and its far end."

      - alert: BluelightGenericXdp
        expr: bluelight_generic_xdp == 1
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} runs generic XDP, which is much slower."
          description: "Unless you chose that mode, the log of bluelight-run has the reason and the cure."

      - alert: BluelightHandoffDown
        expr: bluelight_control_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The fast path on {{ $labels.instance }} cannot hear the control process."
          description: "Emergency calls go where they are addressed, not by location. Run `systemctl status bluelight-control`."

      - alert: BluelightConfigurationRefused
        expr: bluelight_last_reload_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "The fast path on {{ $labels.instance }} refused its new configuration."
          description: "The old settings stay, but the next start will fail. Run `bluelight check`."

      - alert: BluelightUntrustedClaims
        expr: rate(bluelight_untrusted_claims_total[2m]) > 0.1
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "Untrusted senders keep claiming priority at {{ $labels.instance }}."
          description: "The claims are ignored. If they come from your own network, add it to `trusted`."

  # The calls that are not in doubt are judged by themselves, so that a flood of fake ones can't mask them. Where
  # their metric is not kept, all calls are judged. Never subtract one increase() from another: each is extrapolated
  # in its own way, so the difference shows calls that were never made.
  - name: bluelight-calls
    rules:
      - alert: BluelightEmergencyCallsFailing
        expr: |
          sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency",outcome=~"refused|unanswered"}[2m])
            or increase(bluelight_wire_calls_total{class="emergency",outcome=~"refused|unanswered"}[2m]))
          > 0.1 * sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency"}[2m])
            or increase(bluelight_wire_calls_total{class="emergency"}[2m])) + 0.01
        labels: {severity: critical, callers: known}
        annotations: &failing
          summary: "Emergency calls are refused or go unanswered at {{ $labels.instance }}."
          description: "The dashboard shows which server. Call back those in `bluelight calls --missed`, and see When emergency calls fail in operations.md."

      # Where no known caller gets through, the doubtful calls are all the evidence that there is. Where nobody does,
      # one is enough: on a quiet network the next may be long in coming.
      - alert: BluelightEmergencyCallsFailing
        expr: |
          sum by (job, instance) (increase(bluelight_wire_doubtful_calls_total{class="emergency",outcome=~"refused|unanswered"}[1m])) >= 2
          and sum by (job, instance) (increase(bluelight_wire_doubtful_calls_total{class="emergency",outcome=~"refused|unanswered"}[1m]))
            > 0.25 * sum by (job, instance) (increase(bluelight_wire_doubtful_calls_total{class="emergency"}[1m]))
          unless sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency",outcome=~"answered"}[30s])
            or increase(bluelight_wire_calls_total{class="emergency",outcome=~"answered"}[30s])) > 0.5
          or sum by (job, instance) (increase(bluelight_wire_doubtful_calls_total{class="emergency",outcome=~"refused|unanswered"}[2m])) > 0
          unless sum by (job, instance) (increase(bluelight_wire_calls_total{class="emergency",outcome="answered"}[2m])) > 0
        labels: {severity: critical, callers: doubtful}
        annotations: *failing

      - alert: BluelightEmergencyCallsAbandoned
        expr: |
          sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency",outcome=~"abandoned"}[1m])
            or increase(bluelight_wire_calls_total{class="emergency",outcome=~"abandoned"}[1m])) >= 3
          unless sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency",outcome=~"answered"}[45s])
            or increase(bluelight_wire_calls_total{class="emergency",outcome=~"answered"}[45s])) > 0.5
          or sum by (job, instance) (increase(bluelight_wire_calls_total{class="emergency",outcome="abandoned"}[1m])) >= 3
          unless sum by (job, instance) (increase(bluelight_wire_calls_total{class="emergency",outcome="answered"}[45s])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Emergency callers hang up at {{ $labels.instance }}, and none is answered."
          description: "The calls ring and nobody takes them, or they stall in the servers. Ring the centre on another line."

      # The busier the network, the sooner a silence means something.
      - alert: BluelightEmergencyCallsSilent
        expr: |
          sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency"}[45s])
            or increase(bluelight_wire_calls_total{class="emergency"}[45s])) < 0.5
          and sum by (job, instance) (
            rate(bluelight_wire_undoubted_calls_total{class="emergency"}[1h] offset 45s)
            or rate(bluelight_wire_calls_total{class="emergency"}[1h] offset 45s)) > 12 / 45
        labels: {severity: critical, silence: 45s}
        annotations: &silent
          summary: "No emergency call has passed {{ $labels.instance }} for {{ $labels.silence }}."
          description: "At the rate of the hour before, a dozen would have. Place a test call, and look for a fault before the appliance."

      - alert: BluelightEmergencyCallsSilent
        expr: |
          sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency"}[5m])
            or increase(bluelight_wire_calls_total{class="emergency"}[5m])) < 0.5
          and sum by (job, instance) (
            rate(bluelight_wire_undoubted_calls_total{class="emergency"}[1h] offset 5m)
            or rate(bluelight_wire_calls_total{class="emergency"}[1h] offset 5m)) > 12 / 300
        labels: {severity: critical, silence: 5m}
        annotations: *silent

      # A long silence empties the hour that it is compared with. So this one goes on until a call comes, or for a day.
      - alert: BluelightEmergencyCallsSilent
        expr: |
          sum by (job, instance) (
            increase(bluelight_wire_undoubted_calls_total{class="emergency"}[30m])
            or increase(bluelight_wire_calls_total{class="emergency"}[30m])) < 0.5
          and (
            sum by (job, instance) (
              rate(bluelight_wire_undoubted_calls_total{class="emergency"}[1h] offset 30m)
              or rate(bluelight_wire_calls_total{class="emergency"}[1h] offset 30m)) > 12 / 1800
            or sum by (job, instance) (ALERTS{alertname="BluelightEmergencyCallsSilent",silence="30m"})
            and sum by (job, instance) (
              increase(bluelight_wire_undoubted_calls_total{class="emergency"}[1d])
              or increase(bluelight_wire_calls_total{class="emergency"}[1d])) > 0)
        labels: {severity: critical, silence: 30m}
        annotations: *silent

      - alert: BluelightDoubtfulCallFlood
        expr: sum by (job, instance) (rate(bluelight_doubtful_messages_total[30s])) > 10
        labels: {severity: warning}
        annotations:
          summary: "Doubtful emergency calls flood {{ $labels.instance }}."
          description: "They are fakes, callers who redial, or a trunk that has no weight. The status page lists the heaviest senders."

  - name: bluelight-control
    rules:
      - alert: BluelightControlDown
        expr: up{job="bluelight-control"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The control process on {{ $labels.instance }} does not answer."
          description: "Run `systemctl status bluelight-control`, and see that any standby has the address."

      # A labelled counter appears with its first event, which increase() can't see. The rest finds that:
      # the series is there now, and missing from some of the scrapes that succeeded.
      - alert: BluelightCallsFailed
        expr: |
          increase(bluelight_calls_ended_total{kind=~"call|message",outcome="failed"}[5m]) > 0
          or count_over_time(bluelight_calls_ended_total{kind=~"call|message",outcome="failed"}[5m])
            < on (job, instance) group_left sum_over_time(up[5m])
            and bluelight_calls_ended_total{kind=~"call|message",outcome="failed"}
        labels: {severity: critical}
        annotations:
          summary: "No centre took an emergency call at {{ $labels.instance }}."
          description: "Find the caller with `bluelight calls`, and tell the centre."

      - alert: BluelightCentreFailing
        expr: |
          increase(bluelight_route_failures_total[5m]) > 0
          or count_over_time(bluelight_route_failures_total[5m])
            < on (job, instance) group_left sum_over_time(up[5m])
            and bluelight_route_failures_total
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.centre }} did not take a call."
          description: "The call went on to its next route. Ask the centre why."

      - alert: BluelightCentreUnavailable
        expr: bluelight_centre_available == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Calls pass over {{ $labels.centre }}."
          description: "It is unreachable, busy or out of service: `bluelight status` says which. See that its alternates know."

      - alert: BluelightDefaultRouted
        expr: increase(bluelight_default_routed_calls_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Calls go to the default route at {{ $labels.instance }}."
          description: "They had no location, no centre covers it, or no centre answered. `bluelight calls` says which."

      - alert: BluelightRoutingSlow
        expr: histogram_quantile(0.9, rate(bluelight_routing_duration_seconds_bucket[5m])) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Calls wait over 500 ms for a route at {{ $labels.instance }}."
          description: "Check the HELD and LoST servers that it asks."

      - alert: BluelightRecordsFailing
        expr: bluelight_records_failing == 1 or increase(bluelight_records_dropped_total[5m]) > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot store the records of calls."
          description: "Calls go on, but their records may be lost. Check the disk of /var/lib/bluelight."

      - alert: BluelightDatabaseFailing
        expr: bluelight_database_failing == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not in step with the cluster's database."
          description: "Calls go on and their records wait, but another node could not take its newer calls over."

      - alert: BluelightClusterNodeDown
        expr: bluelight_cluster_nodes_up < max_over_time(bluelight_cluster_nodes_up[1h])
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears from fewer nodes than it did within the last hour."
          description: "The others have inherited the silent node's calls. bluelight status lists the nodes."

      - alert: BluelightLogEventsLost
        expr: increase(bluelight_log_events_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is losing log events."
          description: "Check the logging service, and the disk of the events file."

      - alert: BluelightTablesRefused
        expr: bluelight_reload_failing == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses a changed table, policy or certificate."
          description: "The old one stays, but the next start will fail. Run `bluelight check`."

      - alert: BluelightCertificateExpiring
        expr: bluelight_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.key }} of {{ $labels.instance }} expires within 30 days."
          description: "Replace the file. It is read again without a restart."

      - alert: BluelightCertificateAboutToExpire
        expr: bluelight_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.key }} of {{ $labels.instance }} expires within 3 days, or has expired."
          description: "Calls over TLS fail once it has. Replace the file now."

      - alert: BluelightClientCertificatesRefused
        expr: increase(bluelight_client_certificates_refused_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.instance }} keep showing bad certificates, or none."
          description: "The log names the peer and the cause. A border or a centre may have let its certificate expire."

      - alert: BluelightTestCallFailing
        expr: bluelight_test_call_ok == 0
        labels: {severity: critical}
        annotations:
          summary: "The last test call by way of {{ $labels.target }} failed."
          description: "Real calls on that path may fail too. `bluelight status` gives the result."

      - alert: BluelightTablesOld
        expr: time() - bluelight_tables_loaded_timestamp_seconds > 90 * 86400
        labels: {severity: info}
        annotations:
          summary: "The routing tables on {{ $labels.instance }} were loaded over 90 days ago."
          description: "Ask their publisher whether the boundaries have changed."
