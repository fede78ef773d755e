#!/bin/sh
# Runs the kernel, search and fixture tests on aarch64, under emulation. Arguments replace the default ones of pytest.
# It needs Debian with qemu-user-static and pip, and changes nothing outside its folder. It takes most of an hour.
set -eu
cd "$(dirname "$0")/.."
folder=${ARM_FOLDER:-${TMPDIR:-/tmp}/cloudindex-arm}

if [ ! -e "$folder/ready" ]; then
    mkdir -p "$folder/lists/partial" "$folder/cache/archives/partial" "$folder/root"
    : > "$folder/status"
    apt="apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o Dir::State::Lists=$folder/lists -o Dir::State::status=$folder/status -o Dir::Cache=$folder/cache"
    $apt update
    $apt --download-only --no-install-recommends install python3 libstdc++6 libgomp1
    for package in "$folder"/cache/archives/*.deb; do dpkg-deb --extract "$package" "$folder/root"; done
    cat > "$folder/python" <<WRAPPER
#!/bin/sh
export PYTHONHOME="$folder/root/usr" PYTHONPATH="$PWD:$folder/packages"
exec qemu-aarch64-static -cpu neoverse-n1 -L "$folder/root" -0 "$folder/python" "$folder/root/usr/bin/python3" "\$@"
WRAPPER
    chmod +x "$folder/python"
    version=$("$folder/python" -c 'import sys; print(*sys.version_info[:2], sep=".")')
    python3 -m pip install --quiet --no-compile --target "$folder/packages" --only-binary :all: \
        --python-version "$version" --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
        --platform manylinux2014_aarch64 google-crc32c numba rich typer zarr faiss-cpu hypothesis matplotlib pot pytest scipy
    touch "$folder/ready"
fi

[ $# -gt 0 ] || set -- tests/distance tests/hashing tests/transport tests/search/test_bounds.py tests/search/test_pipeline.py \
    tests/store/test_format.py tests/test_index.py tests/test_views.py
"$folder/python" -c 'import platform; assert platform.machine() == "aarch64"'
NUMBA_CACHE_DIR="$folder/kernels" NUMBA_CPU_NAME=neoverse-n1 NUMBA_CPU_FEATURES= \
    exec "$folder/python" -m pytest -p no:cacheprovider "$@"
