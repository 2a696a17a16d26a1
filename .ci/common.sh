# Sourced by the script beside it. Leaves the shell at the top of the checkout.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT

# Either would let a check pass on files that a new user does not have.
unset PYTHONPATH NUMBA_CACHE_DIR
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_PROGRESS_BAR=off

step() {
    printf '\n== %s (%d s in)\n' "$1" "$SECONDS"
}

skip() {
    echo "SKIPPED. $1" | tee -a "$work/skipped"
}

# is_at_least PYTHON MINOR: whether it is Python 3.MINOR or later, and can make an environment.
# A pyenv shim is on the path even when it cannot run.
is_at_least() {
    "$1" -c "import ensurepip, sys; sys.exit(sys.version_info < (3, $2))" 2>/dev/null
}

# Prints the command of a Python 3.12 or later. If none is installed, uv or micromamba fetches one.
newer_python() {
    local python versions
    versions=$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")/versions
    for python in "${PYTHON:-python3}" python3.1{2,3,4} "$versions"/3.1[2-4].*/bin/python; do
        if is_at_least "$python" 12; then
            echo "$python"
            return
        fi
    done
    python=$work/python3.12/bin/python
    if uv venv --quiet --python 3.12 "$work/python3.12" >&2 ||
        micromamba create --quiet --yes --prefix "$work/python3.12" \
            --override-channels --channel conda-forge python=3.12 >&2; then
        is_at_least "$python" 12 && echo "$python"
    else
        return 1
    fi
}

# requirements NAME: the lines of install_requires, or of an extra, in setup.cfg.
requirements() {
    "${PYTHON:-python3}" - "$1" <<'PYTHON'
import configparser, sys

config = configparser.ConfigParser()
config.read("setup.cfg")
lists = {**config["options"], **config["options.extras_require"]}
print(lists[sys.argv[1]].strip())
PYTHON
}

# new_environment NAME PIP_ARGUMENT...: a new environment in $work/NAME, with those installed.
new_environment() {
    "${PYTHON:-python3}" -m venv "$work/$1"
    "$work/$1/bin/pip" install --quiet "${@:2}"
}

# run_demo NAME ARGUMENT...: python -m nugpr_numba in that environment, from an empty folder.
run_demo() (
    cd "$(mktemp -d "$work/elsewhere.XXXXXX")"
    XDG_CACHE_HOME="$work/$1-cache" "${launcher[@]}" "$work/$1/bin/python" -m nugpr_numba "${@:2}" |
        tee output
    # The noise of the demo's data has a standard deviation of 0.4.
    awk '$1 == "RMSE" && $2 < 0.43 { fits = 1 } END { exit !fits }' output
)
launcher=(env)
