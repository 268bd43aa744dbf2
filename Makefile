# Each target installs the system packages that it lacks, and uses sudo only for the steps that need it.

export PATH := $(PATH):/usr/sbin:/sbin

CARGO ?= cargo
PACKAGES := scripts/install-packages
RELEASE := $(or $(CARGO_TARGET_DIR),target)/release/bluelight

# Empty for root, and where there is no sudo: then whatever needs root says so.
SUDO := $(if $(filter 0,$(shell id -u)),,$(shell command -v sudo))
KEPT := BLUELIGHT_CORPUS,BLUELIGHT_EARLIER,BLUELIGHT_NO_SKIP
# Cargo builds as the user, and runs only the test programs as root.
AS_ROOT := $(if $(SUDO),--config 'target."cfg(all())".runner="$(SUDO) --preserve-env=$(KEPT)"')
TEST := $(CARGO) test --locked --workspace --no-fail-fast

.PHONY: demo test test-peers bench lint fuzz packages

## Flood a lab with calls, without and with Bluelight.
demo: packages
	$(CARGO) build --locked --release
	$(SUDO) $(RELEASE) demo

## The tests that need no heavy peer: first those that need no privilege, then those on the kernel.
test: packages
	$(TEST) -- --skip kernel:: --skip peers::
	$(TEST) $(AS_ROOT) -- kernel:: --skip peers:: --test-threads 1

## The tests with SIPp, Kamailio, tshark, a browser and other real peers.
test-peers: packages
	$(PACKAGES) scripts/packages/*-peers.txt
	$(TEST) $(AS_ROOT) -- peers:: --test-threads 1

## Measure beside the peers. ROWS chooses among the rows, as in `bluelight bench --help`.
bench: packages
	$(PACKAGES) scripts/packages/bench.txt
	$(CARGO) build --locked --release --features rsipstack
	$(SUDO) $(RELEASE) bench $(ROWS)
	$(if $(ROWS),,$(CARGO) bench --locked --no-fail-fast -p bluelight-mapping -p bluelight-control)

## Formatting, circles among modules, the type check, and clippy on all code. The C program is always built with -Werror.
lint: packages
	$(PACKAGES) scripts/packages/lint.txt
	$(CARGO) fmt --all --check
	scripts/module-circles
	$(CARGO) check --locked --workspace --all-targets
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings

## Fuzz each parser for SECONDS.
fuzz: SECONDS ?= 600
fuzz: packages
	$(CARGO) fuzz --version >/dev/null 2>&1 || $(CARGO) install --locked cargo-fuzz
	for target in $$($(CARGO) fuzz list); do \
		$(CARGO) fuzz run --sanitizer none $$target -- -dict=fuzz/sip.dict -max_total_time=$(SECONDS) || exit; \
	done

packages:
	@$(PACKAGES) scripts/packages/build.txt

.PHONY: package image container test-image test-kernels test-upgrade test-release test-container

# What is shipped. PROFILE=dev ships the debug build.
PROFILE ?= release
TARGET := $(or $(CARGO_TARGET_DIR),target)
SHIPPED := $(TARGET)/$(PROFILE:dev=debug)/bluelight
TRIAL := $(TARGET)/tmp/image

## The Debian package, in target/ship.
package: packages
	$(CARGO) build --locked --profile $(PROFILE)
	rm -f $(TARGET)/ship/*.deb
	images/package/build $(SHIPPED) $(TARGET)/ship

## The bootable disk image, in target/ship. OPTIONS are those of `images/disk/build --help`.
image: package
	$(PACKAGES) scripts/packages/image.txt
	$(SUDO) images/disk/build $(OPTIONS) $(TARGET)/ship/*.deb $(TARGET)/ship/bluelight.img

## Build an image, boot it in QEMU, flood it, hang its services, and upgrade it.
test-image: package
	$(PACKAGES) scripts/packages/image.txt scripts/packages/image-test.txt
	rm -rf $(TRIAL) && mkdir -p $(TRIAL)
	ssh-keygen -q -t ed25519 -N '' -C test -f $(TRIAL)/key
	mv $$(images/package/build $(SHIPPED) $(TRIAL) 2) $(TRIAL)/upgrade.deb
	$(SUDO) images/disk/build --ssh-key $(TRIAL)/key.pub --config tests/packaging/image/etc \
		--management 02:00:00:00:02:01 --address 198.51.100.1/24 $(TARGET)/ship/*.deb $(TRIAL)/disk.img
	$(CARGO) test --locked --test packaging $(AS_ROOT) -- --ignored --nocapture --test-threads 1 image::

## Bonds, VLAN devices, emulated cards and the acceptance test, on each of Debian's KERNELS in QEMU.
test-kernels: KERNELS ?= 6.1 6.12
test-kernels: TESTS ?= guest:: losses:: packages_capabilities
test-kernels: packages
	$(PACKAGES) scripts/packages/guest.txt
	tests=$$($(CARGO) test --locked --profile $(PROFILE) --test fast_path --no-run --message-format json | \
		sed -n '/"name":"fast_path"/s/.*"executable":"\([^"]*\)".*/\1/p') && [ -n "$$tests" ] && \
	for kernel in $(KERNELS); do \
		tests/guest/boot $$kernel "$$tests --include-ignored --nocapture $(TESTS)" \
			$$tests $(SHIPPED) $$(command -v setpriv) || exit; \
	done

## Take the wire over from the build of the commit EARLIER, which by default is version 0.1.0.
test-upgrade: EARLIER ?= 9886347
test-upgrade: packages
	rm -rf $(TARGET)/tmp/earlier && mkdir -p $(TARGET)/tmp/earlier
	git archive $(EARLIER) | tar -x -m -C $(TARGET)/tmp/earlier
	$(CARGO) build --locked --manifest-path $(TARGET)/tmp/earlier/Cargo.toml --target-dir $(TARGET)/earlier
	BLUELIGHT_EARLIER=$(abspath $(TARGET))/earlier/debug/bluelight \
		$(CARGO) test --locked --test fast_path $(AS_ROOT) -- --ignored an_upgrade_takes_over

## Run the tests of the commit EARLIER, unchanged, against today's code. Its standards page comes too, since that names
## tests. CORRECTED lists the files of expected results in which it was wrong.
# The copy is built in a folder of its own. In ours, cargo would from then on watch the copy's files and miss edits.
test-release: CORRECTED ?= control/mapping/tests/mapping/outcomes.tsv
test-release: EARLIER ?= 9886347
test-release: packages
	rm -rf $(TARGET)/tmp/release && mkdir -p $(TARGET)/tmp/release
	git archive HEAD | tar -x -m -C $(TARGET)/tmp/release
	find $(TARGET)/tmp/release -mindepth 1 -type d -name tests -prune -exec rm -r {} +
	git archive $(EARLIER) ':(glob)**/tests/**' docs/standards.md | tar -x -m -C $(TARGET)/tmp/release
	cp --parents $(CORRECTED) $(TARGET)/tmp/release
	cd $(TARGET)/tmp/release && $(CARGO) test --workspace --no-fail-fast --target-dir $(abspath $(TARGET))/earlier \
		$(AS_ROOT) --test '*' -- --skip peers:: --test-threads 1

## The container image `bluelight`: the package on BASE.
container: BASE ?= debian:bookworm-slim
container: package
	$(PACKAGES) scripts/packages/container.txt
	$(SUDO) buildah build --network host --build-arg BASE=$(BASE) -f images/container/Containerfile -t bluelight $(TARGET)/ship

## Build the container on a base that is made here, and run the fast path in it.
test-container: package
	$(PACKAGES) scripts/packages/container.txt
	$(CARGO) test --locked --test packaging $(AS_ROOT) -- --ignored --nocapture container::
