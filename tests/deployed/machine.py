"""The test's own machine: it runs as root, in namespaces that scripts/deployed.sh has made."""

import atexit
import os
import re
import shutil
import subprocess
import time
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
WORK = PROJECT / "target/deployed-run"
BINARY = os.environ["BINARY"]
# The address at which containers reach the test.
HOST = "10.99.0.1"


def shell(script, check=True, **variables):
    result = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=WORK,
        env=os.environ | variables,
        text=True,
        capture_output=True,
        check=False,
    )
    assert result.returncode == 0 or not check, f"{script}\n{result.stdout}{result.stderr}"
    return result.stdout if check else result.stdout + result.stderr


def start(name, command):
    """Starts a server, and returns the path of its log."""
    log = WORK / f"{name}.log"
    with log.open("w") as output:
        subprocess.Popen(["bash", "-c", f"exec {command}"], cwd=WORK, stdout=output, stderr=output)
    return log


def until(what, check, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.3)
    return value


def set_up():
    assert os.getpid() == 1, "run it with its script, which gives it namespaces of its own"
    shutil.rmtree(WORK, ignore_errors=True)
    (WORK / "bin").mkdir(parents=True)
    atexit.register(print, f"The servers' logs are in {WORK}.")
    (WORK / "bin/hookladder").symlink_to(BINARY)
    os.environ.update(HOME=str(WORK), PATH=f"{WORK}/bin:{os.environ['PATH']}", LANG="C.UTF-8")
    # Container runtimes keep state in these folders, whatever they are told.
    shell(
        "for folder in /run /var/lib /var/log; do mount -t tmpfs none $folder; done; mount --make-rshared /"
    )
    shell(f"""
        ip link set lo up
        ip link add test0 type bridge
        ip address add {HOST}/16 dev test0
        ip link set test0 up
        ip route add default dev test0
        echo 1 >/proc/sys/net/ipv4/ip_forward
        cp -RL {PROJECT}/deploy .
        rm -f deploy/.env
    """)
    (WORK / "storage.conf").write_text(
        f'[storage]\ndriver = "overlay"\ngraphroot = "{WORK}/images"\nrunroot = "/run/images"'
    )
    os.environ["CONTAINERS_STORAGE_CONF"] = str(WORK / "storage.conf")
    import_image("runtime")


def import_image(name):
    shell(f"""
        container=$(buildah from scratch)
        buildah add --quiet $container {PROJECT}/target/stand-ins/{name}.tar /
        buildah commit --quiet --rm $container localhost/{name}
    """)


def derive_image(base, name, options):
    """`options` are those of `buildah config`."""
    shell(
        f"container=$(buildah from localhost/{base}); buildah config {options} $container; buildah commit -q --rm $container {name}"
    )


def build_image(dockerfile, binary, name):
    """Builds the Dockerfile's last stage around `binary`. scripts/test-image tests the stage that compiles."""
    shell(f"""
        install -D {binary} built/usr/local/bin/hookladder
        install -D /etc/ssl/certs/ca-certificates.crt built/etc/ssl/certs/ca-certificates.crt
        buildah build --file {dockerfile} --tag {name} --pull-never --build-context build=built \\
          --build-arg BUILDER_IMAGE=localhost/runtime --build-arg RUNTIME_IMAGE=localhost/runtime built
    """)


def commands_in(page, heading):
    """The blocks of shell commands in one section of the manual."""
    section = (PROJECT / "docs" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    blocks = re.findall(r"^( *)```sh\n(.*?)```", section, re.DOTALL | re.MULTILINE)
    return [re.sub(f"(?m)^{indent}", "", text) for indent, text in blocks]
