//! Following the invocations between policies, once all are read.

use bluelight_formats::{Fault, text};

use super::{Disposal, MAX_DEPTH, Policies, PolicyName, PolicyType};

/// What is known of a policy together with those that it invokes.
#[derive(Clone, Copy)]
struct Reach {
    depth: usize,
    /// Whether some rule disposes of every call.
    is_total: bool,
}

/// A warning for each policy that may leave a call to the default route. A loop or a missing policy is a fault.
pub(super) fn check(all: &Policies) -> Result<Vec<Fault>, Fault> {
    let mut known = vec![None; all.policies.len()];
    let mut warnings = Vec::new();
    for (start, policy) in all.policies.iter().enumerate() {
        // When an OtherRoutePolicy routes nothing, the policy that invoked it goes on, so that is no gap.
        if !reach(all, start, &mut Vec::new(), &mut known)?.is_total && policy.name.kind != PolicyType::Other
        {
            let message = "no rule routes every call: when none is true the default route takes the call, \
                not the centre that covers the caller";
            warnings.push(Fault::new(&policy.file, message).at(policy.name.to_string()));
        }
    }
    Ok(warnings)
}

/// `path` holds the policies that lead to the one at `here`.
fn reach(
    all: &Policies,
    here: usize,
    path: &mut Vec<usize>,
    known: &mut [Option<Reach>],
) -> Result<Reach, Fault> {
    if let Some(reach) = known[here] {
        return Ok(reach);
    }
    let policy = &all.policies[here];
    let mut own = Reach { depth: 1, is_total: false };
    path.push(here);
    for rule in &policy.rules {
        // Which policy the Normal-NextHop has depends on the call, so that loop is caught when it runs.
        let Some(Disposal::Invoke(name @ PolicyName { qualifier: Some(_), .. })) = &rule.disposal else {
            own.is_total |= rule.conditions.is_empty() && rule.disposal.is_some();
            continue;
        };
        let fault = |message| {
            Fault::new(&policy.file, message).at(format!("{}, rule {}", policy.name, text::excerpt(&rule.id)))
        };
        let Some(&next) = all.index.get(&name.key()) else {
            return Err(fault(format!("it invokes {name}, which no file holds")));
        };
        if path.contains(&next) {
            let names: Vec<String> =
                path.iter().chain([&next]).map(|at| all.policies[*at].name.to_string()).collect();
            return Err(fault(format!("the policies form a loop: {}", names.join(" -> "))));
        }
        let below = (path.len() < MAX_DEPTH).then(|| reach(all, next, path, known)).transpose()?;
        let below = below.filter(|below| below.depth < MAX_DEPTH);
        let below = below
            .ok_or_else(|| fault(format!("policies may invoke one another at most {MAX_DEPTH} deep")))?;
        own.depth = own.depth.max(below.depth + 1);
        own.is_total |= rule.conditions.is_empty() && below.is_total;
    }
    path.pop();
    known[here] = Some(own);
    Ok(own)
}
