# Compilers from conda-forge, for the scripts that source this. Needs x86-64 Linux and micromamba.

HOST=x86_64-unknown-linux-gnu
# conda-forge has this version's standard library for each target that is checked, and its source.
RECENT=1.96.0
compilers=${XDG_CACHE_HOME:-$HOME/.cache}/tierhash

# Puts a compiler first on the path: use_conda VERSION PACKAGE...
use_conda() {
    version=$1 prefix=$compilers/rust-$1 missing=
    shift
    for package in rust "rust-std-$HOST" "$@"; do
        ls "$prefix/conda-meta/$package-$version"-*.json >/dev/null 2>&1 ||
            missing="$missing $package=$version"
    done
    if [ -n "$missing" ]; then
        if ! command -v micromamba >/dev/null; then
            echo "${0##*/}: micromamba is needed to install$missing" >&2
            exit 1
        fi
        [ -d "$prefix/conda-meta" ] && action=install || action=create
        # shellcheck disable=SC2086 # a list of words
        micromamba "$action" --quiet --yes --prefix "$prefix" --override-channels \
            --channel conda-forge --no-deps $missing
    fi
    PATH=$prefix/bin:$PATH
}
