//! Native and generic XDP.

/// Where the program runs.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum XdpMode {
    /// In the driver.
    Native,
    /// After the kernel has made a socket buffer: on any driver, and much slower.
    Generic,
}

impl XdpMode {
    /// The name used in logs and configuration.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Generic => "generic",
        }
    }
}
