//! Status codes.

use std::fmt;

/// The status code of a response, from 100 to 699.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Status(u16);

macro_rules! statuses {
    ($($name:ident $code:literal $phrase:literal,)*) => {
        impl Status {
            $(#[doc = $phrase] pub const $name: Self = Self($code);)*

            /// The reason phrase of a status that the relay itself gives.
            pub fn phrase(self) -> &'static str {
                match self.0 {
                    $($code => $phrase,)*
                    _ => "Failed",
                }
            }
        }
    };
}

statuses! {
    TRYING 100 "Trying",
    RINGING 180 "Ringing",
    QUEUED 182 "Queued",
    OK 200 "OK",
    BAD_REQUEST 400 "Bad Request",
    FORBIDDEN 403 "Forbidden",
    TIMEOUT 408 "Request Timeout",
    INTERVAL_TOO_SMALL 422 "Session Interval Too Small",
    UNAVAILABLE 480 "Temporarily Unavailable",
    DOES_NOT_EXIST 481 "Call/Transaction Does Not Exist",
    LOOP 482 "Loop Detected",
    TOO_MANY_HOPS 483 "Too Many Hops",
    BUSY_HERE 486 "Busy Here",
    TERMINATED 487 "Request Terminated",
    BAD_EVENT 489 "Bad Event",
    PENDING 491 "Request Pending",
    SERVER_ERROR 500 "Server Internal Error",
    OVERLOADED 503 "Service Unavailable",
    BUSY_EVERYWHERE 600 "Busy Everywhere",
}

impl Status {
    /// The status with this code, if there is one.
    pub fn new(code: u16) -> Option<Self> {
        (100..700).contains(&code).then_some(Self(code))
    }

    /// The three digits.
    pub fn code(self) -> u16 {
        self.0
    }

    /// Whether the response ends its transaction.
    pub fn is_final(self) -> bool {
        self.0 >= 200
    }

    /// Whether it is a 2xx.
    pub fn is_success(self) -> bool {
        (200..300).contains(&self.0)
    }

    /// Whether the sender can change its request and try again (RFC 3261 section 16.7, step 6; RFC 4028).
    pub fn invites_a_retry(self) -> bool {
        matches!(self.0, 401 | 407 | 415 | 420 | 422 | 484 | 488)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
