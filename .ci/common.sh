# Sourced by the scripts beside it. Leaves the shell at the top of the checkout.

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
