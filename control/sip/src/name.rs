//! The header fields that the relay reads or writes. All others pass as [`Name::Other`].

macro_rules! names {
    ($($variant:ident $text:literal $($compact:literal)?,)*) => {
        /// The name of a header field, whatever its letter case or compact form (RFC 3261 section 7.3.3).
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum Name {
            $(#[doc = concat!("`", $text, "`")] $variant,)*
            /// A field that means nothing to the relay.
            Other,
        }

        impl Name {
            /// The name that `text` spells.
            pub fn of(text: &str) -> Self {
                $(if text.eq_ignore_ascii_case($text) $(|| text.eq_ignore_ascii_case($compact))? {
                    return Self::$variant;
                })*
                Self::Other
            }

            /// The full spelling.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                    Self::Other => "",
                }
            }
        }
    };
}

names! {
    Via "Via" "v",
    From "From" "f",
    To "To" "t",
    CallId "Call-ID" "i",
    CSeq "CSeq",
    Contact "Contact" "m",
    MaxForwards "Max-Forwards",
    ContentType "Content-Type" "c",
    ContentLength "Content-Length" "l",
    Route "Route",
    RecordRoute "Record-Route",
    Accept "Accept",
    Allow "Allow",
    AllowEvents "Allow-Events" "u",
    CallInfo "Call-Info",
    Event "Event" "o",
    Expires "Expires",
    Geolocation "Geolocation",
    HistoryInfo "History-Info",
    MinSe "Min-SE",
    AssertedIdentity "P-Asserted-Identity",
    PreferredIdentity "P-Preferred-Identity",
    OperatorServices "P-DCS-OSPS",
    Priority "Priority",
    Privacy "Privacy",
    RAck "RAck",
    RSeq "RSeq",
    Reason "Reason",
    RemotePartyId "Remote-Party-ID",
    Require "Require",
    ResourcePriority "Resource-Priority",
    RetryAfter "Retry-After",
    SessionExpires "Session-Expires" "x",
    SubscriptionState "Subscription-State",
    Supported "Supported" "k",
    OwnCall "Bluelight-Call",
    OwnCentre "Bluelight-Centre",
    OwnConnection "Bluelight-Connection",
    OwnLocation "Bluelight-Location",
    OwnOperator "Bluelight-Operator",
}

impl Name {
    /// Whether only the relay may write the field, so that a caller's copy must go.
    pub fn is_own(self) -> bool {
        matches!(
            self,
            Self::OwnCall | Self::OwnCentre | Self::OwnConnection | Self::OwnLocation | Self::OwnOperator
        )
    }
}
