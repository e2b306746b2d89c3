# Each target first installs what it needs, if that is missing.

# Where rustup puts cargo, which may not be on the caller's PATH yet.
export PATH := $(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH)

VENV := target/venv
MCP_VENV := target/mcp-venv
AIOQUIC_VENV := target/aioquic-venv
DRILL_PYTHON := target/drill-venv/bin/python
NODE_BIN := tests/dashboard/node_modules/.bin
PYTHON_CONFIG := scripts/pyproject.toml
# The commit of the latest release.
RELEASE := 121dfab
# What the packages have. conf/docker/Dockerfile names them too.
FEATURES := peers,kubernetes

.PHONY: help run test lint lint-rust lint-scripts lint-dashboard bench bench-faults bench-memory bench-purge bench-follow
.PHONY: bench-certificates bench-disk microbench conformance fuzz drill drill-short package test-install test-bare test-cluster test-redis test-upgrade record-release

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-15s %s\n", $$1, $$2 }' Makefile

run: ## Build Cirque and start the demo
	@scripts/setup.sh build
	cargo run --release --locked -- demo

test: ## Run every test
	@scripts/setup.sh build test
	cargo test --locked --features $(FEATURES)
	node --test tests/dashboard/*.test.js
	$(MAKE) drill-short
	$(MAKE) test-install BINARY=target/debug/cirque ARGS=deb

test-upgrade: ## Run beside the release, and upgrade from it; OLD=PATH uses that binary instead of building one
	@scripts/setup.sh build test $(if $(OLD),,package)
	$(if $(OLD),,scripts/build-release.sh $(RELEASE))
	RELEASE_BINARY="$(or $(OLD),target/releases/$(RELEASE)/cirque)" \
		cargo test --locked --features $(FEATURES) --test scenarios -- --ignored release::live::

test-redis: ## Run the store's scenarios against Redis 8 and Valkey 9; ARGS=NAME picks some
	@scripts/setup.sh build test redis
	FEATURES=$(FEATURES) scripts/test-redis.sh $(ARGS)

test-bare: ## Run the unit tests in a build that has no features
	@scripts/setup.sh build test
	cargo test --locked --lib

test-cluster: ## Run the discovery scenarios against kube-apiserver and Consul; ARGS=NAME picks some
	@scripts/setup.sh build test cluster
	cargo test --locked --features $(FEATURES) --test scenarios -- \
		--ignored --show-output --skip library:: --skip release:: $(or $(ARGS),cluster::)

record-release: ## Record in tests/releases what this commit stores and offers
	@scripts/setup.sh build test package
	git diff --exit-code --stat HEAD -- src conf packaging Cargo.toml Cargo.lock
	RELEASE_BINARY=target/debug/cirque RELEASE_NAME=$$(git rev-parse --short=7 HEAD) \
		cargo test --locked --features $(FEATURES) --test scenarios -- --ignored release::record::

package: ## Build a .deb in target/deb; BINARY=PATH packs that binary instead of building one
	@scripts/setup.sh build package
	$(if $(BINARY),,cargo build --release --locked --features $(FEATURES))
	scripts/package.sh "$(or $(BINARY),target/release/cirque)"

test-install: package ## Install from git, the crate and the .deb, and serve with each; ARGS=WAY picks some
	scripts/test-install.sh $(ARGS)

lint: lint-rust lint-scripts lint-dashboard ## Run every format, lint and type check

lint-rust: ## Run only rustfmt and Clippy
	@scripts/setup.sh build rust-lint
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/fuzz_targets/*.rs
	cargo clippy --locked --all-targets --features $(FEATURES) -- -D warnings
	cargo clippy --locked --all-targets -- -D warnings

lint-scripts: ## Run only ShellCheck, Ruff and mypy
	@scripts/setup.sh script-lint
	shellcheck .ci/run scripts/*.sh packaging/postinst packaging/prerm packaging/postrm
	$(VENV)/bin/ruff format --no-cache --config $(PYTHON_CONFIG) --check scripts tests/mcp tests/aioquic
	$(VENV)/bin/ruff check --no-cache --config $(PYTHON_CONFIG) scripts tests/mcp tests/aioquic
	$(VENV)/bin/mypy --strict --config-file $(PYTHON_CONFIG) --python-executable $(DRILL_PYTHON) scripts
	$(VENV)/bin/mypy --strict --config-file $(PYTHON_CONFIG) --python-executable $(MCP_VENV)/bin/python tests/mcp
	$(VENV)/bin/mypy --strict --config-file $(PYTHON_CONFIG) --python-executable $(AIOQUIC_VENV)/bin/python tests/aioquic

lint-dashboard: ## Run only Biome and TypeScript
	@scripts/setup.sh script-lint
	$(NODE_BIN)/biome ci --error-on-warnings
	$(NODE_BIN)/tsc --project tests/dashboard/tsconfig.page.json
	$(NODE_BIN)/tsc --project tests/dashboard/tsconfig.json

bench: ## Compare with nginx and HAProxy; ARGS=--help lists the options
	@scripts/setup.sh build bench
	cargo build --release --locked
	PYTHONPATH=scripts python3 -m bench $(ARGS)

bench-certificates: ## Time the loading of 1,000 certificates
	@scripts/setup.sh build bench
	cargo build --release --locked
	PYTHONPATH=scripts python3 -m bench.certificates $(ARGS)

bench-faults: ## Count the errors that clients see while a backend fails, beside nginx and HAProxy
	@scripts/setup.sh build bench
	cargo build --release --locked
	PYTHONPATH=scripts python3 -m bench.faults $(ARGS)

bench-memory: ## Check that memory stays within its bounds; ARGS=--help lists the options
	@scripts/setup.sh build bench
	cargo build --release --locked
	PYTHONPATH=scripts python3 -m bench.memory $(ARGS)

bench-purge: ## Time a purge from one replica to another
	@scripts/setup.sh build bench
	cargo build --release --locked
	PYTHONPATH=scripts python3 -m bench.purge $(ARGS)

bench-disk: ## Measure the disk tier across an upgrade and a crash, and with a million files
	@scripts/setup.sh build bench
	cargo build --release --locked
	PYTHONPATH=scripts python3 -m bench.disk $(ARGS)

bench-follow: ## Measure what it costs a replica to follow every pin; ARGS=--help lists the options
	@scripts/setup.sh build bench
	cargo build --release --locked
	PYTHONPATH=scripts python3 -m bench.follow $(ARGS)

microbench: ## Run the Criterion benchmarks; ARGS=NAME picks some
	@scripts/setup.sh build
	cargo bench --locked $(ARGS)

conformance: ## Score the response cache with the public http-cache-tests suite
	@scripts/setup.sh build conformance
	cargo build --locked
	PYTHONPATH=scripts python3 -m bench.conformance $(ARGS)

drill: ## Break a fleet under load for 5 minutes; ARGS=--help lists the options
	@scripts/setup.sh build drill
	cargo build --release --locked --features $(FEATURES)
	PYTHONPATH=scripts $(DRILL_PYTHON) -m drill $(ARGS)

drill-short: ## Run only the 20-second drill, and the tests that show it can fail
	@scripts/setup.sh build drill
	cargo test --locked --features $(FEATURES) --no-run
	PYTHONPATH=scripts $(DRILL_PYTHON) -m drill --cirque target/debug/cirque --seconds 20 --seed 1 $(ARGS)
	PYTHONPATH=scripts $(DRILL_PYTHON) -m unittest discover -s scripts/drill/tests -t scripts

fuzz: ## Run each fuzz target for 5 minutes; ARGS="SECONDS [TARGET...]" chooses otherwise
	@scripts/setup.sh build fuzz
	scripts/fuzz.sh $(or $(ARGS),300)
