#!/bin/sh
# Cross-compile the kernels for aarch64, and run pytest there under qemu-user with these arguments.
# Debian's ARM Python and the ARM wheels are unpacked into build/arm; the system is left alone.
set -eu
work=$PWD/build/arm
root=$work/root
python=$PWD/.venv/bin/python

if [ ! -e "$work/unpacked" ]; then
    rm -rf "$work"
    mkdir -p "$root" "$work/apt/lists/partial" "$work/apt/archives/partial"
    : >"$work/apt/status"
    arm_apt() {
        apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 \
            -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" \
            -o Dir::Cache="$work/apt" -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)" "$@"
    }
    arm_apt update
    arm_apt install --yes --download-only --no-install-recommends \
        python3 libpython3-dev libgomp1 libstdc++6
    for package in "$work"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
    [ -e "$root/lib" ] || ln -s usr/lib "$root/lib"
    version=$(readlink "$root/usr/bin/python3" | sed 's/python//')
    "$python" -m pip install --quiet --target "$work/site" --only-binary :all: \
        --python-version "$version" --platform manylinux_2_28_aarch64 \
        --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
        POT scikit-learn tqdm pytest pytest-xdist cvxpy clarabel
    touch "$work/unpacked"
fi

rm -rf "$work/ot_son" "$work/tests"
cp -r ot_son tests pyproject.toml "$work"
rm -f "$work"/ot_son/*.so
"$python" -m cython csrc/_kernels.pyx --module-name ot_son._kernels -o "$work/_kernels.c"
# The flags are those of setup.py.
flags=$(sed -n 's/^UNIX_FLAGS = //p' setup.py | tr -d '[]",')
aarch64-linux-gnu-gcc -shared -fPIC -fwrapv -fopenmp $flags -Icsrc \
    -I"$root/usr/include/$(readlink "$root/usr/bin/python3")" -idirafter "$root/usr/include" \
    "$work/_kernels.c" csrc/*.c -o "$work/ot_son/_kernels.so"

# pytest-xdist starts its workers through this too.
cat >"$work/python" <<END
#!/bin/sh
export PYTHONPATH="$work/site" PYTHONHOME="$root/usr"
exec qemu-aarch64 -cpu cortex-a72 -L "$root" -0 "$work/python" "$root/usr/bin/python3" "\$@"
END
chmod +x "$work/python"
cd "$work"
./python -c 'import platform, sys; sys.exit(platform.machine() != "aarch64")'
./python -m pytest "$@"
