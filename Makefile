# Each target installs the system packages that it lacks, and uses sudo only for the steps that need it.

export PATH := $(PATH):/usr/sbin:/sbin

CARGO ?= cargo
PACKAGES := scripts/install-packages
RELEASE := $(or $(CARGO_TARGET_DIR),target)/release/bluelight

# Empty for root, and where there is no sudo: then whatever needs root says so.
SUDO := $(if $(filter 0,$(shell id -u)),,$(shell command -v sudo))
# Cargo builds as the user, and runs only the test programs as root.
AS_ROOT := $(if $(SUDO),--config 'target."cfg(all())".runner="$(SUDO) --preserve-env=BLUELIGHT_CORPUS,BLUELIGHT_NO_SKIP"')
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

## Formatting, the type check, and clippy on all code. The C program is always built with -Werror.
lint: packages
	$(CARGO) fmt --all --check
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
