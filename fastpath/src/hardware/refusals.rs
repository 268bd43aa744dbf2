//! The set-ups that would harm traffic, and that `run` refuses before it touches the wire.

use bluelight_ebpf::{Error, Port, Ports};

use super::drivers::{Driver, Version};
use crate::sizing::{LINK_HEADER, frame_size};

/// The program would run on the bond's members, and take every frame to have come from the callers.
///
/// With one port that is right, so long as we know of every queue that the members have.
pub(crate) fn refuse_bond(port: &Port, ports: &Ports) -> Result<(), Error> {
    if port.driver.as_deref() != Some("bond") {
        return Ok(());
    }
    let members = port.card().members;
    let is_covered = |member: &String| Port::named(member).is_ok_and(|it| it.rx_queues <= port.rx_queues);
    if ports.core.is_none() && members.iter().all(is_covered) {
        return Ok(());
    }
    let members = if members.is_empty() { "no ports yet".to_owned() } else { members.join(", ") };
    let cure = match ports.core {
        Some(_) => "remove the bond, and run one Bluelight in each member's cable; LACP crosses it",
        None => "a member has more queues than the bond, so run one Bluelight on each member",
    };
    Err(Error::refusal("use a bond as a port", format!("{} is a bond of {members}: {cure}", port.name)))
}

/// Gives the warnings of zero-copy mode on these ports, unless it would corrupt frames.
pub(crate) fn weigh_zero_copy(ports: &Ports, kernel: Version) -> Result<Vec<String>, Error> {
    let (_, longest) = frame_size(ports);
    let weigh = |port: &Port| {
        let (driver, name) = (Driver::of(port), &port.name);
        let harm = if driver.corrupts_in_zero_copy(kernel) {
            format!("on this kernel, {name}'s driver {} reuses frames before it has sent them", driver.name)
        } else if port.mtu + LINK_HEADER > longest {
            // `xdp_convert_zc_to_xdp_frame` copies only a frame's first buffer.
            format!("with {name}'s MTU of {}, the kernel would cut jumbo frames short", port.mtu)
        } else {
            return Ok(format!("{name}: in zero-copy mode, {}", driver.zero_copy_price()));
        };
        Err(Error::refusal("use zero-copy mode", format!("{harm}: set `copy_mode` to \"auto\"")))
    };
    ports.iter().map(|(_, port)| weigh(port)).collect()
}

#[cfg(test)]
mod tests {
    use super::super::tests::wire;
    use super::*;

    #[test]
    fn zero_copy_is_refused_where_it_corrupts_frames_and_priced_elsewhere() {
        let refusal = weigh_zero_copy(&wire("mlx5_core", "ice"), (6, 12)).unwrap_err();
        assert!(refusal.is_refusal() && refusal.to_string().contains("core's driver ice reuses frames"));

        let warnings = weigh_zero_copy(&wire("i40e", "ice"), (6, 1)).unwrap();
        assert!(warnings[0].contains("cuts the wire") && warnings[1].contains("restarts every queue"));
        assert!(warnings.iter().all(|warning| warning.contains("emergencies too")));
        let warnings = weigh_zero_copy(&wire("mlx5_core", "new"), (6, 12)).unwrap();
        assert!(!warnings[0].contains("stalls") && warnings[1].contains("not known"));

        let mut jumbo = wire("mlx5_core", "mlx5_core");
        jumbo.access.mtu = 9000;
        assert!(weigh_zero_copy(&jumbo, (6, 12)).unwrap_err().to_string().contains("jumbo"));
    }
}
