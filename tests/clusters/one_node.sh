#!/usr/bin/env bash
# Run a command beside a Slurm of one node, whose files are in the current directory.
#
#   unshare --net --uts --pid --fork --mount-proc --kill-child one_node.sh COMMAND [ARGUMENT]...
#
# In those namespaces loopback is the only network, and the daemons end when the command does.
set -euo pipefail
[ $$ -eq 1 ] || { echo "one_node.sh: start this with unshare, as its head shows." >&2; exit 2; }
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm resolves no name on a host that has only 127.0.0.1.
hostname localhost

export SLURM_CONF=$PWD/slurm.conf
mkdir state spool
cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/none
CredType=cred/none
# A requeued job is held for this many seconds.
AuthInfo=cred_expire=5
SlurmUser=root
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes=ALL Default=YES
CONFIGURATION
slurmctld
slurmd
"$@"
