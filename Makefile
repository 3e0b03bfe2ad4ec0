PYTHON ?= python3
BIN := .venv/bin
UV := UV_PYTHON_DOWNLOADS=never $(BIN)/uv

.PHONY: demo venv test test-devices test-cooperative test-cluster test-homes test-home-assistant lint package image try-image benchmark schemas requirements test-tools

demo: .venv/.run
	$(BIN)/osb demo

venv: .venv/.run

test: .venv/.dev test-tools
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not days and not devices and not home_assistant and not cluster and not cooperative"

test-devices: .venv/.dev test-tools
	$(BIN)/pytest -q -n 3 --dist worksteal -m devices

test-cooperative: .venv/.dev test-tools
	$(BIN)/pytest -q -n 3 --dist worksteal -m "cooperative and not cluster" tests/aggregator

test-cluster: .venv/.dev test-tools
	$(BIN)/pytest -q -n 2 --dist loadfile -m cluster tests/cluster tests/aggregator

test-homes: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m days tests/local_control tests/simulator

# In a network namespace, since Home Assistant looks for devices and services however it is configured.
test-home-assistant: .venv/.dev test-tools
	scripts/install-home-assistant
	scripts/loopback-only $(BIN)/pytest -q -m home_assistant

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.dev test-tools
	$(BIN)/python -m benchmarks.planner $(EMHASS)
	$(BIN)/python -m benchmarks.step
	$(BIN)/python -m benchmarks.activation
	$(BIN)/python -m benchmarks.many_homes
	$(BIN)/python -m benchmarks.books
	$(BIN)/python -m benchmarks.market
	scripts/install-home-assistant
	scripts/loopback-only $(BIN)/python -m benchmarks.every_driver

package: $(BIN)/uv
	deploy/build-package $(ARCH)

image: $(BIN)/uv
	deploy/build-image "$$(deploy/build-package arm64)"

# In a network namespace, so that the box reaches nothing but the servers that are started for it.
try-image: .venv/.dev test-tools
	unshare --net $(BIN)/python -m tests.support.image $(lastword $(sort $(wildcard dist/osb_*.img.zst)))

schemas: .venv/.dev
	$(BIN)/python -m scripts.schemas

# After a change of the dependencies in pyproject.toml.
requirements: $(BIN)/uv
	$(UV) export -q --no-header --no-emit-project --no-dev -o requirements/run.txt
	$(UV) export -q --no-header --no-emit-project --no-dev --extra pi -o requirements/box.txt
	$(UV) export -q --no-header --no-emit-project --extra cluster --extra grid -o requirements/dev.txt
	$(UV) pip compile -q --no-header --no-annotate --generate-hashes --python-version 3.13 \
		requirements/home-assistant.in -o requirements/home-assistant.txt

test-tools:
	scripts/install-test-tools

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "OSB needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --disable-pip-version-check uv==0.13.15

.venv/.run .venv/.dev: .venv/.%: requirements/%.txt pyproject.toml | $(BIN)/uv
	$(UV) pip install -q --python $(BIN)/python --compile-bytecode --require-hashes -r $<
	$(UV) pip install -q --python $(BIN)/python --no-deps -e .
	touch $@
