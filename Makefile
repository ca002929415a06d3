# Each command makes its own virtual environment, and makes it again when pyproject.toml changes.
PYTHON ?= python3
# The tests start many processes, and each would otherwise compile its libraries anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo live quick test lint docs benchmark

demo: .venv-demo/ready
	.venv-demo/bin/dmpc run four_tank --out runs/four_tank

# A simulated plant with a sample each second, and the service that controls it. Ctrl-C stops both.
PLANT_URL ?= opc.tcp://127.0.0.1:4840
PAGE ?= 8080
live: .venv-live/ready
	@rm -f runs/four_tank-live.toml
	@.venv-live/bin/dmpc plant four_tank --url $(PLANT_URL) --period 1 --config runs/four_tank-live.toml & plant=$$!; \
	trap 'wait; exit' INT; trap 'kill $$plant $$service; wait; exit' TERM; \
	until [ -f runs/four_tank-live.toml ]; do kill -0 $$plant 2>/dev/null || exit 1; sleep 0.2; done; \
	.venv-live/bin/dmpc serve four_tank --config runs/four_tank-live.toml --write --page $(PAGE) & service=$$!; \
	wait $$service; status=$$?; kill $$plant; wait; exit $$status

PYTEST = .venv-test/bin/pytest -n auto --maxprocesses 4 --dist worksteal -q
quick: .venv-test/ready
	$(PYTEST) -m "not slow"

test: .venv-test/ready
	$(PYTEST)

# mypy cannot follow the mapping of models/ and flowsheets/ into the package, so it reads the installed wheel.
lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	rm -rf build
	.venv-test/bin/pip install -q --no-deps --no-compile --target build/installed .
	cd build/installed && ../../.venv-test/bin/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p dmpc_pyomo
	cd build/installed && ../../.venv-test/bin/lint-imports --no-cache ../../pyproject.toml

docs: .venv-docs/ready
	.venv-docs/bin/mkdocs build --strict

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python benchmarks/run.py

EXTRAS_live = [opcua,page]
EXTRAS_test = [test,lint]
EXTRAS_docs = [docs]
EXTRAS_benchmark = [benchmark]

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install -q --disable-pip-version-check --no-compile -e ".$(EXTRAS_$*)"
	touch $@
