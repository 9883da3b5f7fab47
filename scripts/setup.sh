# Sourced by the scripts beside it. `setup [EXTRA [PIP OPTION...]]` installs the project into .venv,
# unless that is already done for this pyproject.toml. Set BASE_PYTHON to choose the interpreter.
set -euo pipefail

ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
VENV="$ROOT/.venv"

setup() {
    local extra="${1:-}" base
    local stamp="$VENV/installed-${extra:-base}.toml"
    case "$OSTYPE" in
        msys* | cygwin*) PYTHON="$VENV/Scripts/python.exe" base="${BASE_PYTHON:-python}" ;;
        *) PYTHON="$VENV/bin/python" base="${BASE_PYTHON:-python3}" ;;
    esac
    if [ -x "$PYTHON" ] && cmp -s "$ROOT/pyproject.toml" "$stamp"; then
        return
    fi
    echo "Installing into $VENV; the first time takes a few minutes." >&2
    if [ -x "$PYTHON" ]; then
        "$PYTHON" "$ROOT/scripts/forget_broken.py"
    fi
    if [ ! -f "$VENV/pyvenv.cfg" ] || ! "$PYTHON" -m pip --version >/dev/null 2>&1; then
        if ! "$base" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "torch-hosvd needs Python 3.11 or later. Set BASE_PYTHON to one." >&2
            exit 1
        fi
        rm -f "$VENV"/installed-*.toml
        "$base" -m venv "$VENV"
    fi
    (cd "$ROOT" && "$PYTHON" -m pip install --quiet "${@:2}" --editable ".${extra:+[$extra]}")
    cp "$ROOT/pyproject.toml" "$stamp"  # last, so that only a finished installation is trusted
}
