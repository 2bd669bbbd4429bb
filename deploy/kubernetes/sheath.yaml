# One group of MAC domains, in an active and a standby pod. For another group, copy this file and change "sheath-a" throughout.
# Each virtual function must accept and send any address: ip link set PF vf N trust on spoofchk off
# It also needs the SR-IOV device plugin with vfio-pci, 2 MiB huge pages, the kubelet's static CPU manager, an etcd
# of Sheath's own (docs/cluster.md), and:
#   kubectl create secret generic sheath-a --from-file=shared-secret --from-file=snmp-auth \
#     --from-file=snmp-privacy --from-file=root.pem --from-file=cluster.key \
#     --from-file=etcd-ca.pem --from-file=etcd-client.pem --from-file=etcd-client.key
apiVersion: v1
kind: ConfigMap
metadata:
  name: sheath-a
data:
  sheath.toml: |
    # Keys are saved on the state volume, so that a new pod on the same node drops nobody.
    # With key_state_dir = "/run/sheath" they stay in memory, and outlast only the container.
    [dpdk]
    eal_args = ["--in-memory"]
    worker_cores = "allowed"

    [[domain]]
    if_index = 1
    mac = "02:00:00:00:00:01"
    network = { device = "env:PCIDEVICE_EXAMPLE_COM_SHEATH_NETWORK", vlan = 101 }
    [domain.cable]
    device = "env:PCIDEVICE_EXAMPLE_COM_SHEATH_CABLE"
    local_ip = "192.0.2.1"
    remote_ip = "192.0.2.2"
    depi_id = 4097
    uepi_id = 4098

    [[domain]]
    if_index = 2
    mac = "02:00:00:00:00:02"
    network = { device = "env:PCIDEVICE_EXAMPLE_COM_SHEATH_NETWORK", vlan = 102 }
    [domain.cable]
    device = "env:PCIDEVICE_EXAMPLE_COM_SHEATH_CABLE"
    local_ip = "192.0.2.3"
    remote_ip = "192.0.2.4"
    depi_id = 4099
    uepi_id = 4100

    [registration]
    shared_secret = { file = "shared-secret" }

    [privacy]
    root_certs = ["root.pem"]

    [cluster]
    etcd = ["https://etcd-0.etcd:2379", "https://etcd-1.etcd:2379", "https://etcd-2.etcd:2379"]
    ca = "etcd-ca.pem"
    cert = "etcd-client.pem"
    cert_key = "etcd-client.key"
    group = "sheath-a"
    node = "env:POD_NAME"
    key = { file = "cluster.key" }

    [metrics]
    listen = "0.0.0.0:9184"

    [snmp]
    listen = ["0.0.0.0:1161"]
    [[snmp.user]]
    name = "noc"
    auth = "sha256"
    auth_password = { file = "snmp-auth" }
    privacy = "aes128"
    privacy_password = { file = "snmp-privacy" }
---
apiVersion: v1
kind: Service
metadata:
  name: sheath-a
spec:
  selector:
    app.kubernetes.io/instance: sheath-a
  # Only the active pod is ready.
  ports:
    - { name: metrics, port: 9184, targetPort: metrics }
    - { name: snmp, port: 161, targetPort: snmp, protocol: UDP }
---
apiVersion: v1
kind: Service
metadata:
  name: sheath-a-pods
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/instance: sheath-a
  # Scrape this one: a standby, and a pod whose link is down, are not ready and need watching too.
  publishNotReadyAddresses: true
  ports:
    - { name: metrics, port: 9184, targetPort: metrics }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sheath-a
spec:
  replicas: 2
  serviceName: sheath-a-pods
  # A standby never becomes ready, so nothing may wait for that. To upgrade, delete the standby and then the active pod.
  podManagementPolicy: Parallel
  updateStrategy: { type: OnDelete }
  selector:
    matchLabels:
      app.kubernetes.io/instance: sheath-a
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sheath
        app.kubernetes.io/instance: sheath-a
    spec:
      automountServiceAccountToken: false
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/instance: sheath-a
      securityContext:
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: sheath
          image: sheath:0.1.0
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
          ports:
            - { name: metrics, containerPort: 9184 }
            - { name: snmp, containerPort: 1161, protocol: UDP }
          # Limits alone, with whole cores, make the cores exclusive: one for control, and two workers.
          resources:
            limits:
              cpu: "3"
              memory: 2Gi
              hugepages-2Mi: 512Mi
              example.com/sheath_network: "1"
              example.com/sheath_cable: "1"
          # It runs as root, which owns the vfio devices, with only the rights to lock memory and to place it by NUMA node.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [IPC_LOCK, SYS_NICE] }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 3
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 3
          volumeMounts:
            - { name: configuration, mountPath: /etc/sheath, readOnly: true }
            - { name: state, mountPath: /var/lib/sheath }
            - { name: run, mountPath: /run/sheath }
      volumes:
        - name: configuration
          projected:
            defaultMode: 256
            sources:
              - configMap: { name: sheath-a }
              - secret: { name: sheath-a }
        - name: run
          emptyDir: { medium: Memory }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOncePod]
        resources:
          requests: { storage: 1Gi }
