PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LINKS := optrial/flows optrial/tasks

.PHONY: demo test test-crashes test-services test-long test-browser lint docs bench

# constraints.txt pins the versions that are tested.
$(READY): pyproject.toml constraints.txt | $(LINKS)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode \
		--constraint constraints.txt --editable '.[dev,dask,mosek,postgres,s3]'
	touch $@

# The wheel has these folders below optrial. With the links, mypy and editors see the same.
$(LINKS):
	ln -s ../$(@F) $@

demo: $(READY)
	$(BIN)/optrial run conf/study.yaml

# Many tests start a process, which could not keep its own bytecode under PYTHONDONTWRITEBYTECODE.
test: $(READY)
	$(BIN)/python -m compileall -q optrial flows tasks
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-crashes: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'crash and not long'

# Uses PostgreSQL's programs from PATH or Debian's folder. Without them, it installs Debian's.
test-services: $(READY)
	@command -v initdb || ls /usr/lib/postgresql/*/bin/initdb \
		|| { apt-get update -qq && apt-get install -y -qq postgresql; }
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'service and not long'

test-long: $(READY)
	$(BIN)/pytest --numprocesses 2 -m 'long and not browser'

# Uses Chromium or Chrome from PATH or $CHROMIUM. Without one, it installs Chromium.
test-browser: $(READY)
	@test -n "$$CHROMIUM" || command -v chromium || command -v google-chrome \
		|| { apt-get update -qq && apt-get install -y -qq chromium; } \
		|| $(BIN)/playwright install chromium
	$(BIN)/pytest -m browser

lint: $(READY)
	bash .ci/lint

docs: $(READY)
	$(BIN)/python scripts/write_reference.py

bench: $(READY)
	$(BIN)/python -m benchmarks
