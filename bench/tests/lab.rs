//! The lab carries what a wire would, and nothing leaves it.

#[cfg(test)]
mod kernel {
    use std::io::ErrorKind;
    use std::net::{IpAddr, SocketAddr};
    use std::os::unix::process::ExitStatusExt;
    use std::time::Duration;

    use bluelight_bench::lab::{APPLIANCE, CALLER, CENTRE, ETH0, Lab, Namespace, SERVER, Veth};
    use bluelight_testkit::is_root;

    const PATIENCE: Duration = Duration::from_secs(30);

    fn exchange(near: &Namespace, source: IpAddr, far: &Namespace, destination: IpAddr) {
        let (client, server) = (near.udp((source, 0)).unwrap(), far.udp((destination, 0)).unwrap());
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        client.send_to(b"?", server.local_addr().unwrap()).unwrap();
        let (_, from) = server.recv_from(&mut [0; 8]).unwrap();
        assert_eq!(from.ip(), source);
        server.send_to(b"yes", from).unwrap();
        assert_eq!(client.recv(&mut [0; 8]).unwrap(), 3);
    }

    #[test]
    fn hosts_reach_each_other_and_have_no_route_out() {
        if !is_root() {
            return;
        }
        let lab = Lab::new().unwrap();
        lab.bridge().unwrap();
        for source in [CALLER.v4, "198.19.7.7".parse().unwrap()] {
            exchange(&lab.callers, source.into(), &lab.servers, SERVER.v4.into());
        }
        for source in [CALLER.v6, "2001:2:0:7::7".parse().unwrap()] {
            exchange(&lab.callers, source.into(), &lab.servers, SERVER.v6.into());
        }
        exchange(&lab.appliance, APPLIANCE.v4.into(), &lab.centres, CENTRE.v4.into());
        exchange(&lab.appliance, APPLIANCE.v6.into(), &lab.centres, CENTRE.v6.into());

        for host in [&lab.callers, &lab.appliance, &lab.servers, &lab.centres] {
            // Connecting a UDP socket looks the route up and sends nothing.
            let outside: SocketAddr = "203.0.113.1:9".parse().unwrap();
            let refusal = host.udp(([0; 4], 0)).unwrap().connect(outside).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::NetworkUnreachable);
        }
    }

    #[test]
    fn a_tap_sees_tagged_and_jumbo_frames_whole() {
        if !is_root() {
            return;
        }
        let lab = Lab::with(Veth { queues: 2, mtu: 3000 }).unwrap();
        lab.bridge().unwrap();
        let (near, far) = (lab.callers.tap(ETH0).unwrap(), lab.servers.tap(ETH0).unwrap());
        for tags in [&[][..], &[0x81, 0, 0, 0], &[0x88, 0xa8, 0xa0, 7, 0x81, 0, 0, 9]] {
            let frame = [&SERVER.mac, &CALLER.mac, tags, &[0x88, 0xb5], &[0x5a; 2900]].concat();
            near.send(&frame).unwrap();
            assert_eq!(far.receive_if(PATIENCE, |frame| frame.len() > 2000).unwrap(), Some(frame));
        }
    }

    #[test]
    fn a_child_dies_with_the_thread_that_started_it() {
        if !is_root() {
            return;
        }
        let host = Namespace::new().unwrap();
        let starter = std::thread::spawn(move || host.command("sleep").arg("60").spawn().unwrap());
        assert_eq!(starter.join().unwrap().wait().unwrap().signal(), Some(9));
    }
}
