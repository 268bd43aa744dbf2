//! Why a call was routed as it was: values of the Route Cause registry (the draft, section 4.7.8).

use crate::{Registries, Registry};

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
        Ok(Self::of_row(registry, by_code.map_or_else(|| registry.check(written), Ok)?))
    }

    /// Every call needs one of these, so the registry is found by its exact name.
    pub fn of(kind: Kind, registries: &Registries) -> Self {
        let value = if kind == Kind::NormalNextHop { "Normal-NextHop".into() } else { format!("{kind:?}") };
        let registry = registries.iter().find(|registry| registry.name == Self::REGISTRY);
        registry.map(|registry| Self::of_row(registry, &value)).unwrap_or_default()
    }

    fn of_row(registry: &Registry, value: &str) -> Self {
        let Some([value, code, text, ..]) = registry.row(value) else { return Self::default() };
        Self { value: value.clone(), code: code.parse().unwrap_or_default(), text: text.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_our_causes_has_a_code_of_its_own() {
        use Kind::*;
        let states = [QueueState, ServiceState, ElementState, SecurityPosture, OutOfService, Unreachable];
        let kinds =
            [NormalNextHop, TimeOfDay, Policy].into_iter().chain(states).chain([Refused, Unanswered, NoRule]);
        let codes: Vec<u16> = kinds.map(|kind| Cause::of(kind, &Registries::default()).code).collect();
        assert_eq!(codes, [200, 401, 901, 902, 903, 904, 905, 906, 907, 908, 909, 910]);
    }
}
