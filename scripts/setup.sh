# Sourced by the scripts beside it. `setup [EXTRA]` installs the project into .venv, unless that is
# already done for this pyproject.toml. Set BASE_PYTHON to choose the interpreter.
set -euo pipefail

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
PYTHON="$ROOT/.venv/bin/python"

setup() {
    local extra="${1:-}" base="${BASE_PYTHON:-python3}"
    local stamp="$ROOT/.venv/installed-${extra:-base}.toml"
    if [ ! -x "$PYTHON" ]; then
        if ! "$base" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "torch-hosvd needs Python 3.11 or later. Set BASE_PYTHON to one." >&2
            exit 1
        fi
        "$base" -m venv "$ROOT/.venv"
    fi
    if ! cmp -s "$ROOT/pyproject.toml" "$stamp"; then
        echo "Installing into $ROOT/.venv; the first time takes a few minutes." >&2
        "$PYTHON" -m pip install --quiet --editable "$ROOT${extra:+[$extra]}"
        cp "$ROOT/pyproject.toml" "$stamp"
    fi
}
