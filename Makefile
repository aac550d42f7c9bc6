PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# simulators/ and protocols/ install inside recon_server, so the checkers get a tree laid out that way.
TREE := build/tree

.PHONY: demo test bench lint wheel-check proto tree

demo: $(VENV)/.installed
	$(BIN)/recon-server demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto

# Needs Debian's bart and the public scanner data. Rewrites the figures in docs/performance.md.
bench: $(VENV)/.installed
	$(BIN)/pip install -q -e '.[bench]'
	for script in peers kernels robustness; do $(BIN)/python benchmarks/$$script.py || exit; done

lint: $(VENV)/.installed-dev tree
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(TREE) && $(BIN)/mypy --config-file $(CURDIR)/pyproject.toml recon_server
	cd $(TREE) && $(BIN)/lint-imports --config $(CURDIR)/pyproject.toml --no-cache

# Installs the wheel in an environment of its own and runs the demo away from the checkout.
wheel-check: $(VENV)/.installed-dev
	rm -rf dist build/lib && $(BIN)/python -m build --wheel --outdir dist . >/dev/null
	scratch=$$(mktemp -d) && trap 'rm -rf $$scratch' EXIT && cd $$scratch && $(PYTHON) -m venv env \
		&& env/bin/pip install -q --no-compile $(CURDIR)/dist/*.whl && env/bin/recon-server demo \
		&& test -s demo-output/demo.png && test -s demo-output/*/00001.dcm

proto: $(VENV)/.installed-dev tree
	cd $(TREE) && $(BIN)/python -m grpc_tools.protoc -I. --python_out=. --pyi_out=. --grpc_python_out=. \
		recon_server/protocols/recon_v1.proto
	cp $(TREE)/recon_server/protocols/recon_v1_pb2* protocols/

tree:
	mkdir -p $(TREE) && rm -rf $(TREE)/recon_server
	cp -r recon_server $(TREE) && cp -r protocols simulators $(TREE)/recon_server

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e '.[test,lint]'
	touch $@ $(VENV)/.installed
