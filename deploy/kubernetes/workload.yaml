# A StatefulSet, for pod names that last. It sets no replica count, since the autoscaler owns that.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: millrace }
spec:
  serviceName: millrace
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: millrace }
  template:
    metadata:
      labels: { app.kubernetes.io/name: millrace }
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: millrace
          image: millrace
          args: [run, /pipeline/pipeline.yaml]
          env:
            - name: MILLRACE_INSTANCE_ID
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          envFrom:
            - secretRef: { name: millrace, optional: true }
          ports:
            - { name: http, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { cpu: "2", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: pipeline, mountPath: /pipeline }
            - { name: scratch, mountPath: /tmp }
            - { name: state, mountPath: /state }
      volumes:
        - name: pipeline
          configMap: { name: millrace-pipeline }
        - name: scratch
          emptyDir: {}
  # State is kept here across restarts. It is only a copy of the changelogs, so it needs no backup.
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata: { name: millrace }
spec:
  clusterIP: None
  # A replica that is held up is the one whose metrics and status page are wanted.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: millrace }
  ports:
    - { name: http, port: 9464, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: millrace }
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: millrace }
