PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: env demo test slow docs lint studies benchmark

env: $(READY)

# torch goes first, so that no other package pulls in a different release of it.
$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	mkdir -p outputs
	$(BIN)/spopinf demo --out outputs/lorenz84.safetensors --report outputs/lorenz84.png

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist loadfile

slow: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal -m "slow and not study"

docs: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build --quiet --fail-on-warning docs docs/_build

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

studies: $(READY)
	$(BIN)/pytest -m study

benchmark: $(READY)
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m experiments.benchmark
