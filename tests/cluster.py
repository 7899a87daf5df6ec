"""A real SLURM of two nodes. Each has its own network, host name and disk, and can reach only the other."""

import os
import re
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from running import levels_in, wait_for
from support import ENVIRONMENT, unavailable

ADDRESSES = {"first": "10.0.0.1", "second": "10.0.0.2"}
CONFIGURATION = """
ClusterName=test
SlurmctldHost=first
SlurmUser=root
AuthType=auth/none
CredType=cred/none
# A requeued job waits until its credential has expired, by default for two minutes.
AuthInfo=cred_expire=5
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
MailProg=/bin/true
StateSaveLocation={disk}/state
SlurmdSpoolDir={disk}/spool
SlurmctldPidFile={disk}/slurmctld.pid
SlurmdPidFile={disk}/slurmd.pid
TmpFS={disk}
NodeName=first,second CPUs=2
PartitionName=main Nodes=first,second Default=YES State=UP
"""
APART = ["unshare", "--net", "--uts", "--ipc", "--mount"]


class Slurm:
    """Its commands run on the first node. At the path `disk`, each node sees the folder that has its name."""

    def __init__(self, directory):
        self.directory, self.disk, self.holders = directory, directory / "disk", {}
        inherited = {name: value for name, value in ENVIRONMENT.items() if not name.startswith(("SLURM", "SBATCH"))}
        self.environment = inherited | {
            "SLURM_CONF": str(directory / "slurm.conf"),
            "PATH": f"{inherited['PATH']}:/usr/sbin",
            "TMPDIR": str(self.disk),
        }

    def on(self, node, *command):
        return ["nsenter", f"--target={self.holders[node]}", *APART[1:], f"--wd={self.directory}", *map(str, command)]

    def __call__(self, *command, status=0, node="first"):
        done = subprocess.run(self.on(node, *command), env=self.environment, capture_output=True, text=True)
        assert status in (None, done.returncode), f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout.strip()

    def job(self, number):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", number)))

    def warn(self, number, out):
        """Once the job has a level, send what SLURM sends ahead of the time limit."""
        wait_for(lambda: levels_in(out) or self.job(number)["JobState"] == "FAILED", pause=0.1)
        self("scancel", "--batch", "--signal=USR1", number)

    def wait_until_idle(self):
        wait_for(lambda: not self("squeue", "--noheader"), pause=0.3)


@contextmanager
def two_nodes(directory):
    cluster = Slurm(directory)
    if not all(shutil.which(name, path=cluster.environment["PATH"]) for name in ("slurmctld", "slurmd", "ip")):
        unavailable("SLURM or iproute2 is not installed")
    if os.geteuid() != 0 or subprocess.run([*APART, "true"]).returncode:
        unavailable("the nodes need root, and namespaces of their own")
    (directory / "slurm.conf").write_text(CONFIGURATION.format(disk=cluster.disk))
    hosts = {"localhost": "127.0.0.1"} | ADDRESSES
    (directory / "hosts").write_text("".join(f"{address} {name}\n" for name, address in hosts.items()))
    cluster.disk.mkdir()
    with ExitStack() as stack:

        def start(name, command):
            log = stack.enter_context((directory / f"{name}.log").open("w"))
            process = subprocess.Popen(command, env=cluster.environment, stdout=log, stderr=log)
            stack.callback(process.wait)
            stack.callback(process.terminate)
            return process

        for node in ADDRESSES:
            (directory / node).mkdir()
            holder = start(node, [*APART, "sleep", "inf"])
            wait_for(lambda pid=holder.pid: Path(f"/proc/{pid}/comm").read_text() == "sleep\n", holder)
            cluster.holders[node] = holder.pid
        cluster("ip", "link", "add", "wire", "type", "veth", "peer", "wire", "netns", cluster.holders["second"])
        for node, address in ADDRESSES.items():
            cluster("mount", "--bind", directory / "hosts", "/etc/hosts", node=node)
            cluster("mount", "--bind", directory / node, cluster.disk, node=node)
            links = f"ip address add {address}/30 dev wire && ip link set wire up && ip link set lo up"
            cluster("sh", "-c", f"hostname {node} && {links}", node=node)
            start(f"slurmd-{node}", cluster.on(node, "slurmd", "-D"))
        daemon = start("slurmctld", cluster.on("first", "slurmctld", "-D"))
        wait_for(lambda: cluster("sinfo", "--noheader", "--format=%D %t", status=None) == "2 idle", daemon, pause=0.2)
        stack.callback(cluster.wait_until_idle)
        stack.callback(cluster, "scancel", "--partition=main")
        yield cluster
