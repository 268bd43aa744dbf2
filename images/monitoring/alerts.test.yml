# For `promtool test rules`. Each case lists every alert that fires at the times it names.

rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: old events and short blips raise nothing
    interval: 1m
    input_series:
      - series: 'up{job="bluelight-run",instance="a"}'
        values: 1x20
      - series: 'bluelight_failed_open{job="bluelight-run",instance="a"}'
        values: 0x8 1 0x11
      - series: 'bluelight_messages_total{job="bluelight-run",instance="a",class="emergency",verdict="shed"}'
        values: 7x20
      - series: 'bluelight_kernel_dropped_frames_total{job="bluelight-run",instance="a",reason="first_ring_full"}'
        values: 7x20
      - series: 'bluelight_queue_delay_seconds_bucket{job="bluelight-run",instance="a",class="emergency",le="0.2"}'
        values: 0+10x20
      - series: 'bluelight_queue_delay_seconds_bucket{job="bluelight-run",instance="a",class="emergency",le="0.5"}'
        values: 0+10x20
      - series: 'bluelight_queue_delay_seconds_bucket{job="bluelight-run",instance="a",class="emergency",le="+Inf"}'
        values: 0+10x20
      - series: 'bluelight_messages_total{job="bluelight-run",instance="a",class="normal",verdict="shed"}'
        values: 0x8 50x11
      - series: 'bluelight_xdp_frames_total{job="bluelight-run",instance="a",outcome="not_sip",port="access"}'
        values: 0+1x20
      - series: 'bluelight_control_up{job="bluelight-run",instance="a"}'
        values: 1x20
      - series: 'bluelight_last_reload_failed{job="bluelight-run",instance="a"}'
        values: 0x20
      - series: 'bluelight_untrusted_claims_total{job="bluelight-run",instance="a"}'
        values: 0+1x20
      - series: 'up{job="bluelight-control",instance="a"}'
        values: 1x20
      - series: 'bluelight_calls_ended_total{job="bluelight-control",instance="a",kind="call",outcome="failed"}'
        values: 3x20
      - series: 'bluelight_route_failures_total{job="bluelight-control",instance="a",centre="sip:east@example.net"}'
        values: 3x20
      - series: 'bluelight_centre_available{job="bluelight-control",instance="a",centre="sip:east@example.net"}'
        values: 1x8 0 1x11
      - series: 'bluelight_default_routed_calls_total{job="bluelight-control",instance="a"}'
        values: 2x20
      - series: 'bluelight_routing_duration_seconds_bucket{job="bluelight-control",instance="a",le="0.5"}'
        values: 0+10x20
      - series: 'bluelight_routing_duration_seconds_bucket{job="bluelight-control",instance="a",le="2"}'
        values: 0+10x20
      - series: 'bluelight_routing_duration_seconds_bucket{job="bluelight-control",instance="a",le="+Inf"}'
        values: 0+10x20
      - series: 'bluelight_records_failing{job="bluelight-control",instance="a"}'
        values: 0x20
      - series: 'bluelight_log_events_dropped_total{job="bluelight-control",instance="a"}'
        values: 2x20
      - series: 'bluelight_reload_failing{job="bluelight-control",instance="a"}'
        values: 0x20
      - series: 'bluelight_tables_loaded_timestamp_seconds{job="bluelight-control",instance="a"}'
        values: -7689600x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: old failures raise nothing when Prometheus first sees them
    interval: 1m
    input_series:
      - series: 'up{job="bluelight-control",instance="a"}'
        values: _x8 1x11
      - series: 'bluelight_route_failures_total{job="bluelight-control",instance="a",centre="sip:east@example.net"}'
        values: _x8 3x11
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: FastPathDown
    interval: 1m
    input_series:
      - series: 'up{job="bluelight-run",instance="a"}'
        values: 0x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightFastPathDown"}', value: 1}]

  - name: FailedOpen
    interval: 1m
    input_series:
      - series: 'bluelight_failed_open{job="bluelight-run",instance="a"}'
        values: 1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightFailedOpen"}', value: 1}]

  - name: UrgentMessagesShed
    interval: 1m
    input_series:
      - series: 'bluelight_messages_total{job="bluelight-run",instance="a",class="emergency",verdict="shed"}'
        values: 0x8 1x11
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightUrgentMessagesShed"}', value: 1}]

  - name: UrgentFramesLost
    interval: 1m
    input_series:
      - series: 'bluelight_kernel_dropped_frames_total{job="bluelight-run",instance="a",reason="first_ring_full"}'
        values: 0+5x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightUrgentFramesLost"}', value: 1}]

  - name: UrgentFramesLost in the program
    interval: 1m
    input_series:
      - series: 'bluelight_urgent_frames_lost_total{job="bluelight-run",instance="a",reason="no_room",triage="perhaps_urgent"}'
        values: 0+5x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightUrgentFramesLost"}', value: 1}]

  - name: SenderPastShare
    interval: 1m
    input_series:
      - series: 'bluelight_urgent_frames_lost_total{job="bluelight-run",instance="a",reason="past_share",triage="perhaps_urgent"}'
        values: 0+5x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightSenderPastShare"}', value: 1}]

  - name: FramesMisplaced
    interval: 1m
    input_series:
      - series: 'bluelight_misplaced_frames_total{job="bluelight-run",instance="a"}'
        values: 0+5x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightFramesMisplaced"}', value: 1}]

  - name: EmergencyMessagesDelayed
    interval: 1m
    input_series:
      - series: 'bluelight_queue_delay_seconds_bucket{job="bluelight-run",instance="a",class="emergency",le="0.2"}'
        values: 0+9x20
      - series: 'bluelight_queue_delay_seconds_bucket{job="bluelight-run",instance="a",class="emergency",le="0.5"}'
        values: 0+10x20
      - series: 'bluelight_queue_delay_seconds_bucket{job="bluelight-run",instance="a",class="emergency",le="+Inf"}'
        values: 0+10x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightEmergencyMessagesDelayed"}', value: 1}]

  - name: Congested
    interval: 1m
    input_series:
      - series: 'bluelight_messages_total{job="bluelight-run",instance="a",class="normal",verdict="shed"}'
        values: 0+900x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightCongested"}', value: 1}]

  - name: PortLosingFrames, by a failed redirect
    interval: 15s
    input_series:
      - series: 'bluelight_redirect_failures_total{job="bluelight-run",instance="a",port="access",reason="no_queue"}'
        values: 0+1x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightPortLosingFrames"}', value: 1}]

  - name: PortLosingFrames, by a card with no buffer
    interval: 15s
    input_series:
      - series: 'bluelight_port_drops_total{job="bluelight-run",instance="a",port="access",reason="missed"}'
        values: 0+1x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightPortLosingFrames"}', value: 1}]

  - name: what a driver counts of our shedding raises nothing
    interval: 15s
    input_series:
      - series: 'bluelight_port_drops_total{job="bluelight-run",instance="a",port="access",reason="receive_drop"}'
        values: 0+900x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: PortObstacle
    interval: 15s
    input_series:
      - series: 'bluelight_port_obstacle{job="bluelight-run",instance="a",port="core",obstacle="mtu"}'
        values: 1x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightPortObstacle"}', value: 1}]

  - name: PortHeldDown
    interval: 15s
    input_series:
      - series: 'bluelight_port_held_down{job="bluelight-run",instance="a",port="core"}'
        values: 1x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightPortHeldDown"}', value: 1}]

  - name: GenericXdp
    interval: 15s
    input_series:
      - series: 'bluelight_generic_xdp{job="bluelight-run",instance="a"}'
        values: 1x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightGenericXdp"}', value: 1}]

  - name: WireSilent
    interval: 1m
    input_series:
      - series: 'bluelight_xdp_frames_total{job="bluelight-run",instance="a",outcome="not_sip",port="access"}'
        values: 9x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightWireSilent"}', value: 1}]

  - name: HandoffDown
    interval: 1m
    input_series:
      - series: 'bluelight_control_up{job="bluelight-run",instance="a"}'
        values: 0x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightHandoffDown"}', value: 1}]

  - name: ConfigurationRefused
    interval: 1m
    input_series:
      - series: 'bluelight_last_reload_failed{job="bluelight-run",instance="a"}'
        values: 1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightConfigurationRefused"}', value: 1}]

  - name: UntrustedClaims
    interval: 1m
    input_series:
      - series: 'bluelight_untrusted_claims_total{job="bluelight-run",instance="a"}'
        values: 0+60x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightUntrustedClaims"}', value: 1}]

  - name: ControlDown
    interval: 1m
    input_series:
      - series: 'up{job="bluelight-control",instance="a"}'
        values: 0x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightControlDown"}', value: 1}]

  - name: CallsFailed
    interval: 1m
    input_series:
      - series: 'bluelight_calls_ended_total{job="bluelight-control",instance="a",kind="call",outcome="failed"}'
        values: _x8 1x11
      - series: 'up{job="bluelight-control",instance="a"}'
        values: 1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightCallsFailed"}', value: 1}]

  - name: CentreFailing
    interval: 1m
    input_series:
      - series: 'bluelight_route_failures_total{job="bluelight-control",instance="a",centre="sip:east@example.net"}'
        values: 3x8 4x11
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightCentreFailing"}', value: 1}]

  - name: CentreUnavailable
    interval: 1m
    input_series:
      - series: 'bluelight_centre_available{job="bluelight-control",instance="a",centre="sip:east@example.net"}'
        values: 0x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightCentreUnavailable"}', value: 1}]

  - name: DefaultRouted
    interval: 1m
    input_series:
      - series: 'bluelight_default_routed_calls_total{job="bluelight-control",instance="a"}'
        values: 0x8 1x11
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightDefaultRouted"}', value: 1}]

  - name: RoutingSlow
    interval: 1m
    input_series:
      - series: 'bluelight_routing_duration_seconds_bucket{job="bluelight-control",instance="a",le="0.5"}'
        values: 0+5x20
      - series: 'bluelight_routing_duration_seconds_bucket{job="bluelight-control",instance="a",le="2"}'
        values: 0+10x20
      - series: 'bluelight_routing_duration_seconds_bucket{job="bluelight-control",instance="a",le="+Inf"}'
        values: 0+10x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightRoutingSlow"}', value: 1}]

  - name: RecordsFailing
    interval: 1m
    input_series:
      - series: 'bluelight_records_failing{job="bluelight-control",instance="a"}'
        values: 1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightRecordsFailing"}', value: 1}]

  - name: LogEventsLost
    interval: 1m
    input_series:
      - series: 'bluelight_log_events_dropped_total{job="bluelight-control",instance="a"}'
        values: 0+3x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightLogEventsLost"}', value: 1}]

  - name: TablesRefused
    interval: 1m
    input_series:
      - series: 'bluelight_reload_failing{job="bluelight-control",instance="a"}'
        values: 1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightTablesRefused"}', value: 1}]

  - name: TablesOld
    interval: 1m
    input_series:
      - series: 'bluelight_tables_loaded_timestamp_seconds{job="bluelight-control",instance="a"}'
        values: -7862400x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightTablesOld"}', value: 1}]

  - name: a few failures and hang-ups among many answered calls raise nothing
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+20x140
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0+1x140
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="abandoned"}'
        values: 0+5x140
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: a quiet network is not silent
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x50 1x30 2x60
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: refusals from 9m on fire within a minute
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+5x108 540x20
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x108 5+5x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m30s
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsFailing"}', value: 1}]

  - name: servers that fall mute at 9m fire within a minute, though a call takes 32 s to be unanswered
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+1x108 108x20
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="unanswered"}'
        values: 0x114 1+1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m30s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsFailing"}', value: 1}]

  - name: a flood of fakes that are answered masks no failure
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+500x140
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+500x140
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x114 1x20
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x140
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x114 1x20
      - series: 'bluelight_doubtful_messages_total{job="bluelight-run",instance="a",reason="unknown"}'
        values: 0+1500x140
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m30s
        exp_samples: [{labels: '{alertname="BluelightDoubtfulCallFlood"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsFailing"}', value: 1}, {labels: '{alertname="BluelightDoubtfulCallFlood"}', value: 1}]

  - name: a flood of fakes that fail is no outage while known callers get through
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+1x140
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="unanswered"}'
        values: 0+500x140
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="unanswered"}'
        values: 0+500x140
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+1x140
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="unanswered"}'
        values: 0x140
      - series: 'bluelight_doubtful_messages_total{job="bluelight-run",instance="a",reason="unknown"}'
        values: 0+1500x140
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightDoubtfulCallFlood"}', value: 1}]

  - name: a caller who redials and is answered is no outage to a Prometheus that has just started
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: _x11 9+5x20
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: _x11 4+5x20
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: _x11 5x20
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: _x11 0x20
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: _x11 0x20
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: _x11 0x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 1m15s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 1m30s
        exp_samples: []

  - name: the first flood of fakes that fail is no outage when its start leaves the window
    interval: 7s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+1x100
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x100
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+1x100
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 5000x49 5000+700x50
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x49 0+700x50
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 5000x100
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 7m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 7m15s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 7m30s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 7m45s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 8m
        exp_samples: []

  - name: doubtful calls that fail are an outage where there are no others
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x110 1+1x20
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x110 1+1x20
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x130
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsFailing"}', value: 1}]

  - name: EmergencyCallsAbandoned
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+1x108 108x20
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="abandoned"}'
        values: 0x108 1+1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsAbandoned"}', value: 1}]

  - name: a busy network that falls silent at 60m fires within a minute, whatever fakes are answered
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+505x720 364100+500x20
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+500x741
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+5x720 3600x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 61m
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsSilent"}', value: 1}]

  - name: a network with a call every ten seconds fires after five minutes of silence
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+0.5x720 360x80
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 64m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 65m30s
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsSilent"}', value: 1}]

  - name: a lone doubtful call that fails is an outage where no call is answered
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x108 1x32
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x108 1x32
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x140
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m30s
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsFailing"}', value: 1}]

  - name: and is none where others are
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+0.1x140
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+0.1x140
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x108 1x32
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x108 1x32
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="refused"}'
        values: 0x140
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m30s
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m30s
        exp_samples: []

  - name: doubtful callers who hang up count where no call is answered
    interval: 5s
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0x140
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="abandoned"}'
        values: 0x108 1+1x32
      - series: 'bluelight_wire_doubtful_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="abandoned"}'
        values: 0x108 1+1x32
      - series: 'bluelight_wire_undoubted_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="abandoned"}'
        values: 0x140
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m30s
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsAbandoned"}', value: 1}]

  - name: a silence does not become usual by lasting, until it has lasted a day
    interval: 5m
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+5x24 120x320
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h20m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h35m
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsSilent"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8h
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsSilent"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 27h
        exp_samples: []

  - name: a silence ends with the next call
    interval: 5m
    input_series:
      - series: 'bluelight_wire_calls_total{job="bluelight-run",instance="a",class="emergency",outcome="answered"}'
        values: 0+5x24 120x35 121x10
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5h
        exp_samples: [{labels: '{alertname="BluelightEmergencyCallsSilent"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5h10m
        exp_samples: []

  - name: a restart is no new failure
    interval: 15s
    input_series:
      - series: 'up{job="bluelight-control",instance="a"}'
        values: 1x60
      - series: 'bluelight_calls_ended_total{job="bluelight-control",instance="a",kind="call",outcome="failed"}'
        values: 1x40 stale
      - series: 'bluelight_route_failures_total{job="bluelight-control",instance="a",centre="sip:west"}'
        values: 1x40 stale
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 11m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 14m
        exp_samples: []

  - name: a tap that sees no SIP is silent
    interval: 1m
    input_series:
      - series: 'bluelight_received_frames_total{job="bluelight-run",instance="a"}'
        values: 9x20
      - series: 'bluelight_tap{job="bluelight-run",instance="a"}'
        values: 1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="BluelightWireSilent"}', value: 1}]

  - name: a certificate that expires in 20 days warns, and a failed test call is urgent until one is answered
    interval: 1m
    input_series:
      - series: 'bluelight_certificate_expiry_timestamp_seconds{instance="a",key="tls_certificate"}'
        values: 1728000x9 86400x20
      - series: 'bluelight_test_call_ok{instance="a",target="sbc"}'
        values: 1 1 0 0 1x25
      - series: 'bluelight_client_certificates_refused_total{instance="a"}'
        values: 0+1x29
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: [{labels: '{alertname="BluelightCertificateExpiring"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing",severity="critical"})
        eval_time: 2m
        exp_samples: [{labels: '{alertname="BluelightTestCallFailing"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="BluelightCertificateExpiring"}', value: 1}
          - {labels: '{alertname="BluelightCertificateAboutToExpire"}', value: 1}
          - {labels: '{alertname="BluelightClientCertificatesRefused"}', value: 1}

  - name: a database that fails warns until it is back, and so does a node that falls silent, but not one that restarts
    interval: 15s
    input_series:
      - series: 'bluelight_database_failing{instance="a"}'
        values: 0x3 1x7 0x30
      - series: 'bluelight_cluster_nodes_up{instance="a"}'
        values: 2x7 1 1 2x9 1x20
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{alertname="BluelightDatabaseFailing"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{alertname="BluelightClusterNodeDown"}', value: 1}]
