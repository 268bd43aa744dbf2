//! Why a call was routed as it was: values of the Route Cause registry (the draft, section 4.7.8).

use crate::Registries;

/// The causes that the product itself gives. An operator's registry file can give them other codes.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Kind {
    NormalNextHop,
    TimeOfDay,
    Policy,
    QueueState,
    ServiceState,
    ElementState,
    SecurityPosture,
    OutOfService,
    Unreachable,
    Refused,
    Unanswered,
    NoRule,
}

impl Kind {
    pub const ALL: [Self; 12] = [
        Self::NormalNextHop,
        Self::TimeOfDay,
        Self::Policy,
        Self::QueueState,
        Self::ServiceState,
        Self::ElementState,
        Self::SecurityPosture,
        Self::OutOfService,
        Self::Unreachable,
        Self::Refused,
        Self::Unanswered,
        Self::NoRule,
    ];
}

/// A row of the registry.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cause {
    pub value: String,
    pub code: u16,
    pub text: String,
}

impl Cause {
    pub const REGISTRY: &str = "Route Cause";

    /// The cause with this value or code.
    pub fn find(registries: &Registries, written: &str) -> Result<Self, String> {
        let registry = registries.named(Self::REGISTRY)?;
        let by_code = registry.rows().iter().rfind(|row| row[1] == written).map(|row| row[0].as_str());
        match registry.row(by_code.map_or_else(|| registry.check(written), Ok)?) {
            Some([value, code, text, ..]) => {
                Ok(Self { value: value.clone(), code: code.parse().unwrap_or_default(), text: text.clone() })
            }
            _ => Err(format!("{written} has no code")),
        }
    }

    pub fn of(kind: Kind, registries: &Registries) -> Self {
        let value = if kind == Kind::NormalNextHop { "Normal-NextHop".into() } else { format!("{kind:?}") };
        Self::find(registries, &value).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_our_causes_has_a_code_of_its_own() {
        let codes = Kind::ALL.map(|kind| Cause::of(kind, &Registries::default()).code);
        assert_eq!(codes, [200, 401, 901, 902, 903, 904, 905, 906, 907, 908, 909, 910]);
    }
}
