//! Tests with Debian's own tools, Prometheus and keepalived.

mod disk_options;
mod monitoring;
mod package;
mod scale_out;
mod standby;
mod walk_through;
