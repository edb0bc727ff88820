# Benchmarks use the synthetic year unless TRACES names a folder built by fetch-traces.
PYTHON = .venv-pandapower/bin/python
WITH_TRACES = $(if $(TRACES),--traces $(TRACES))

.PHONY: test ci format docs site benchmarks

test:
	python3 .ci/test.py

ci:
	.ci/run

format:
	$(PYTHON) -m ruff check --fix .
	$(PYTHON) -m ruff format .

docs:
	$(PYTHON) -m pypsa_prosumer.support_matrix.manual

site:
	$(PYTHON) -m mkdocs build

benchmarks:
	$(PYTHON) benchmarks/formulations.py $(WITH_TRACES)
	$(PYTHON) benchmarks/market.py $(WITH_TRACES)
	$(PYTHON) benchmarks/study.py $(WITH_TRACES)
	$(PYTHON) benchmarks/audit.py $(WITH_TRACES)
	$(PYTHON) benchmarks/files.py
	$(PYTHON) benchmarks/households.py
	$(PYTHON) benchmarks/many_homes.py
	$(PYTHON) benchmarks/tables.py
	$(PYTHON) -m pip install --quiet lightsim2grid
	$(PYTHON) benchmarks/stability.py $(WITH_TRACES)
