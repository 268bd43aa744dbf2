//! The container recipe, built on a base that is made here, and run in the lab.

use std::path::Path;
use std::process::Command;

use bluelight_bench::lab::{CALLER, Lab, SERVER};
use bluelight_testkit::Daemon;

use crate::phones::{Answerer, Phone};
use crate::{project, succeed};

#[test]
#[ignore = "`make test-container` builds the package"]
fn the_recipe_builds_and_its_fast_path_carries_a_call() {
    let (lab, folder) = (Lab::new().unwrap(), tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
    // With a store of its own, which goes with the folder.
    let buildah = |mut command: Command, arguments: &str| {
        // Isolation by chroot needs no OCI runtime, and so works whatever cgroups the machine has.
        command.env("BUILDAH_ISOLATION", "chroot");
        command.current_dir(folder.path()).args(["--storage-driver", "vfs"]);
        command
            .arg("--root")
            .arg(folder.path().join("store"))
            .arg("--runroot")
            .arg(folder.path().join("run"));
        command.args(arguments.split(' '));
        command
    };
    let here = |arguments: &str| buildah(Command::new("buildah"), arguments);

    let mut debian = Command::new("mmdebstrap");
    succeed(debian.args(["--variant=minbase", "bookworm", "base.tar"]).current_dir(folder.path()));
    for step in ["from --name empty scratch", "add empty base.tar /", "commit --rm empty base"] {
        succeed(&mut here(step));
    }
    let mut build = here("build --network host --pull-never --build-arg BASE=localhost/base -t bluelight -f");
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("ship");
    succeed(build.arg(project("images/container/Containerfile")).arg(packages));
    // As in the manual: the usual profile allows `bpf` only with CAP_SYS_ADMIN.
    succeed(&mut here(
        "from --pull-never --security-opt seccomp=unconfined --name appliance localhost/bluelight",
    ));

    // The "host" of these containers is the lab's appliance.
    let run = |arguments: &str| {
        buildah(lab.appliance.command("buildah"), &format!("run --network host {arguments}"))
    };
    assert_eq!(succeed(&mut run("appliance id -un")).trim(), "bluelight");
    let privileges = "--user 0 --cap-add CAP_BPF,CAP_PERFMON,CAP_NET_ADMIN,CAP_NET_RAW,CAP_IPC_LOCK";
    let ports =
        |subcommand| format!("{privileges} appliance bluelight {subcommand} --access access --core core");
    let mut fast_path = Daemon::ready(&mut run(&format!("{} --limit 100", ports("run"))));

    let _server = Answerer::on(lab.servers.udp((SERVER.v4, 5060)).unwrap());
    let phone = Phone(lab.callers.udp((CALLER.v4, 5060)).unwrap());
    phone.hang_up(&phone.call((SERVER.v4, 5060).into(), "emergency"));
    succeed(&mut run(&ports("detach")));
    assert!(fast_path.wait().success());
}
