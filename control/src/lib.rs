//! The control process: SIP relay, records and HTTP.
