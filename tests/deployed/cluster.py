"""A Kubernetes cluster of one node: the control plane, a kubelet, kube-proxy and containerd."""

import json
import os
import secrets

from machine import HOST, WORK, derive_image, shell, start, until

CTR = f"ctr --address {WORK}/containerd.sock --namespace k8s.io"

CONTAINERD = f"""
version = 2
root = "{WORK}/containerd"
[grpc]
address = "{WORK}/containerd.sock"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:latest"
restrict_oom_score_adj = true
disable_apparmor = true
cni = {{bin_dir = "/usr/lib/cni", conf_dir = "{WORK}/cni"}}
"""

NETWORK = {
    "cniVersion": "0.4.0",
    "name": "pods",
    "type": "bridge",
    "bridge": "test0",
    "ipam": {
        "type": "host-local",
        "subnet": "10.99.0.0/16",
        "gateway": HOST,
        "routes": [{"dst": "0.0.0.0/0"}],
    },
}

KUBELET = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "containerRuntimeEndpoint": f"unix://{WORK}/containerd.sock",
    "podLogsDir": f"{WORK}/pod-logs",
    "resolvConf": "",
    "failSwapOn": False,
    "cgroupsPerQOS": False,
    "enforceNodeAllocatable": [],
    "localStorageCapacityIsolation": False,
    "evictionHard": {"memory.available": "1Mi"},
    "imageGCHighThresholdPercent": 100,
}


def load_image(name):
    shell(
        f"rm -f image.tar; buildah push --quiet {name} docker-archive:image.tar:{name}; {CTR} images import image.tar"
    )


def start_control_plane():
    token = secrets.token_hex(16)
    os.environ["KUBECONFIG"] = str(WORK / "kubeconfig")
    shell(f"echo {token},admin,admin,system:masters >tokens.csv; openssl genrsa -out accounts.key 2048")
    start("etcd", "etcd --data-dir /run/etcd")
    start(
        "kube-apiserver",
        f"kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address {HOST} --cert-dir {WORK} "
        "--service-cluster-ip-range 10.96.0.0/24 --token-auth-file tokens.csv --authorization-mode RBAC "
        "--service-account-issuer test --service-account-key-file accounts.key --service-account-signing-key-file accounts.key",
    )
    shell(f"""
        kubectl config set-cluster test --server https://{HOST}:6443 --certificate-authority {WORK}/apiserver.crt
        kubectl config set-credentials admin --token {token}
        kubectl config set-context test --cluster test --user admin
        kubectl config use-context test
    """)
    until("the API server", lambda: shell("kubectl get --raw /readyz", check=False) == "ok")
    for name in ["kube-controller-manager", "kube-scheduler"]:
        start(name, f"{name} --kubeconfig kubeconfig --leader-elect=false --secure-port 0")


def start_node():
    # Only /proc/sys/net belongs to the test, so the kubelet and kube-proxy may write to nothing else there.
    shell("for part in vm kernel fs; do mount --bind -o ro /proc/sys/$part /proc/sys/$part; done; mkdir cni")
    # The kubelet insists on changing these, so it gets copies, and the machine keeps its own.
    for setting in ["vm/overcommit_memory", "kernel/panic", "kernel/panic_on_oops"]:
        shell(f"install -D /proc/sys/{setting} sys/{setting}; mount --bind sys/{setting} /proc/sys/{setting}")
    (WORK / "containerd.toml").write_text(CONTAINERD)
    (WORK / "cni/pods.conf").write_text(json.dumps(NETWORK))
    (WORK / "kubelet.json").write_text(json.dumps(KUBELET))
    start("containerd", "containerd --config containerd.toml")
    derive_image("runtime", "localhost/pause", """--user 65535 --entrypoint '["/bin/sleep", "infinity"]'""")
    until("containerd", lambda: "Server" in shell(f"{CTR} version", check=False))
    load_image("localhost/pause:latest")
    start(
        "kubelet",
        f"kubelet --config kubelet.json --kubeconfig kubeconfig --hostname-override node --node-ip {HOST}",
    )
    start(
        "kube-proxy",
        "kube-proxy --kubeconfig kubeconfig --hostname-override node --conntrack-max-per-core 0 --oom-score-adj 0",
    )
    until("the node", lambda: " Ready " in shell("kubectl get nodes", check=False), seconds=60)


def start_cluster():
    start_control_plane()
    start_node()
    shell("kubectl label namespace default pod-security.kubernetes.io/enforce=restricted")
