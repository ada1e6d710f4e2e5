# The dev profile is fully optimised (see Cargo.toml), so all of these share one build.
HERDSTEP = $(or $(CARGO_TARGET_DIR),target)/debug/herdstep
SUDO = $(if $(filter 0,$(shell id -u)),,sudo)
BENCHES = kernels relationships methods solvers workloads workload-reliabilities pedigree scaling threshold deregression reml import imputation sparse-calves predictions load portal ranks \
	national national-apy national-reliabilities national-genotypes national-test-day national-imputation

.PHONY: run test check build mpi postgres openapi bench bench-full

run: $(if $(DATABASE_URL),,postgres) build
	exec $(HERDSTEP) serve --demo

test: postgres
	cargo test --locked

check:
	.ci/check

build:
	cargo build --locked

# The optional program that carries a run over MPI. It needs: apt-get install libopenmpi-dev openmpi-bin libclang-dev
mpi: build
	cargo build --locked --manifest-path mpi/Cargo.toml --target-dir $(or $(CARGO_TARGET_DIR),target)

postgres:
	@ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || command -v initdb >/dev/null || { \
		echo "Installing PostgreSQL" && $(SUDO) apt-get update -q && \
		$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qy postgresql; } || { \
		echo "Ask an administrator to run: apt-get install postgresql" >&2; exit 1; }

openapi: build
	$(HERDSTEP) openapi > api/openapi.json

bench bench-full: postgres mpi target/cholmod/installed
	PYTHON=$(CURDIR)/target/cholmod/bin/python $(HERDSTEP) bench $(BENCHES) $(if $(filter bench-full,$@),--full)

# cvxopt brings CHOLMOD, which pedigree BLUP is compared with.
target/cholmod/installed:
	python3 -m venv target/cholmod && target/cholmod/bin/pip install -q cvxopt==1.3.3 && touch $@
