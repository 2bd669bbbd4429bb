# Pass options with ARGS, as in: make demo ARGS="--modems 1000"
.PHONY: demo build test lint bench soak fuzz deb test-install test-upgrade test-debian test-avx512 test-long test-nics test-image library test-library

# Alone, sheath-snmp has a default feature that the binary is built without.
SHIPPED = --workspace --no-default-features --locked
RELEASE = trixie
SYSTEMS = target/systems
EMULATOR = target/emulator
GUEST = target/guest

demo: build
	@cargo run --quiet --release --locked --package sheath -- demo $(ARGS)

build:
	@deploy/install-deps.sh build
	@cargo build --release --locked --package sheath

test:
	@deploy/install-deps.sh test
	cargo test $(SHIPPED) $(ARGS)

lint:
	@deploy/install-deps.sh lint
	cargo fmt --all --check
	cargo clippy $(SHIPPED) --all-targets -- -D warnings
	cargo clippy --package sheath-snmp --locked --all-targets -- -D warnings
	deploy/lint.sh

bench: build
	@deploy/install-deps.sh bench
	@cargo run --release --locked --package sheath-bench -- $(ARGS)

soak:
	@deploy/install-deps.sh test
	SHEATH_SOAK_SECONDS=$(or $(SECONDS),600) CI=true cargo test --release --locked --package sheath --test binary -- soak --nocapture

fuzz:
	@deploy/install-deps.sh build
	fuzz/run.sh $(or $(SECONDS),300) $(ARGS)

deb: build
	@deploy/build-deb.sh $(or $(CARGO_TARGET_DIR),target)/release/sheath target/deb

library:
	@deploy/install-deps.sh build
	@cargo build --release --locked --package sheath-cipher-c
	@deploy/build-library.sh $(or $(CARGO_TARGET_DIR),target)/release target/deb

test-library: library
	@deploy/install-deps.sh test
	deploy/test-library.sh target/deb/libsheath-cipher_*.deb

test-install: deb
	@deploy/install-deps.sh debootstrap
	deploy/test-install.sh target/deb/sheath_*.deb

test-upgrade:
	@deploy/install-deps.sh test
	deploy/test-upgrade.sh

test-debian:
	@deploy/install-deps.sh debootstrap
	deploy/test-debian.sh $(RELEASE) $(SYSTEMS) $(ARGS)

test-avx512:
	@deploy/install-deps.sh emulator
	deploy/test-avx512.sh $(EMULATOR) $(ARGS)

test-long:
	@deploy/install-deps.sh test
	CI=true cargo test $(SHIPPED) --test binary -- --ignored $(or $(ARGS),ports:: demo:: cluster::)

test-nics:
	@deploy/install-deps.sh test debootstrap
	deploy/guest/prepare.sh $(GUEST)
	SHEATH_GUEST=$(abspath $(GUEST)) CI=true cargo test $(SHIPPED) --test nics -- --ignored $(ARGS)

test-image:
	@deploy/install-deps.sh debootstrap image
	deploy/test-image.sh $(SYSTEMS)
