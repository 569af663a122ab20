#!/usr/bin/env bash
# Runs the Autobahn test suite against the `autobahn` example, on loopback.
#
#   interop/autobahn.sh              sections 1-7 and 10, and a sample of 9, 12 and 13
#   interop/autobahn.sh all          all 517 cases
#   interop/autobahn.sh '6.*' 9.1.1  these cases
#
# Fails if any case fails, is missing or is non-strict. The suite needs a C compiler, and Python 2.7
# with pip: PYTHON2, else pyenv's, else the one on PATH, else conda-forge's through micromamba. It is
# installed once into AUTOBAHN_DIR, where the report also goes. AUTOBAHN_CLIENT names an example that
# is already built.
set -euo pipefail
cd "$(dirname "$0")/.."
dir=${AUTOBAHN_DIR:-${CARGO_TARGET_DIR:-target}/autobahn}

profile=dev
case ${1:-} in
  '') cases=({1..7}.'*' '10.*' 9.{1,2,3,4,5,6,7,8}.1 9.1.4 9.{3,4}.9 12.{1..5}.1 12.1.11 13.{1..7}.1) ;;
  all) cases=('*') profile=release ;;
  *) cases=("$@") ;;
esac

python=
for candidate in ${PYTHON2:-"${PYENV_ROOT:-$HOME/.pyenv}"/versions/2.7*/bin/python python2.7 python2 "$dir/python/bin/python"}; do
  if "$candidate" -c 'import pip, sys; sys.exit(sys.version_info[:2] != (2, 7))' 2>/dev/null; then
    python=$candidate
    break
  fi
done
mkdir -p "$dir"
if [[ -z $python && -z ${PYTHON2:-} ]] && command -v micromamba >/dev/null; then
  micromamba create --yes --quiet --prefix "$(realpath "$dir")/python" --channel conda-forge python=2.7 pip
  python=$dir/python/bin/python
fi
[ -n "$python" ] || { echo "Autobahn needs Python 2.7 with pip: set PYTHON2, or install micromamba" >&2; exit 1; }

if ! cmp -s interop/autobahn-requirements.txt "$dir/installed.txt"; then
  rm -rf "$dir/packages"
  "$python" -m pip install --no-deps --target "$dir/packages" \
    --requirement interop/autobahn-requirements.txt >"$dir/pip.log" 2>&1 ||
    { cat "$dir/pip.log" >&2; exit 1; }
  cp interop/autobahn-requirements.txt "$dir/installed.txt"
fi

if [ -n "${AUTOBAHN_CLIENT:-}" ]; then
  client=("$AUTOBAHN_CLIENT")
else
  cargo build --profile "$profile" --all-features --example autobahn
  client=(cargo run --quiet --profile "$profile" --all-features --example autobahn --)
fi
exec "$python" -B -E -s -W ignore interop/autobahn.py "$dir" "${cases[*]}" "${client[@]}"
