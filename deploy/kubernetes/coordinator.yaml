# The operator's side. Set the image, the host name, the sites and the plan. See ../README.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: htree-plan
data:
  study.toml: |
    seed = 1
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: htree-study
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 2Gi }
---
# It must pass TCP through, because the sites' certificates end at the coordinator. The status page is not exposed.
apiVersion: v1
kind: Service
metadata:
  name: htree-coordinator
spec:
  type: LoadBalancer
  selector: { app: htree-coordinator }
  ports:
    - { name: sites, port: 7443, targetPort: sites }
---
# With --stay the pod stays up for questions and next studies, until the Job is deleted. A Job, unlike a Deployment, can stop on exit code 2.
apiVersion: batch/v1
kind: Job
metadata:
  name: htree-coordinator
spec:
  backoffLimit: 100
  podFailurePolicy:
    rules:
      # Exit code 2 means that a person must change the input or the settings.
      - { action: FailJob, onExitCodes: { operator: In, values: [2] } }
  template:
    metadata:
      labels: { app: htree-coordinator }
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        # It copies the plan at every start, so that an edit takes effect.
        - name: setup
          image: htree:0.2.0
          command: ["sh", "-ec", "test -e study/ca.key || coordinator init study --host study.example.org --port 7443; cp plan/study.toml study/study.toml; for site in north south; do test -e study/$$site.invite || coordinator invite study $$site --out study/$$site.invite; done"]
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: study, mountPath: /var/lib/htree/study }
            - { name: plan, mountPath: /var/lib/htree/plan, readOnly: true }
      containers:
        - name: coordinator
          image: htree:0.2.0
          command: ["coordinator", "serve", "study", "--http", "0.0.0.0:8080", "--stay", "--json-logs"]
          ports:
            - { name: sites, containerPort: 7443 }
            - { name: http, containerPort: 8080 }
          readinessProbe:
            httpGet: { path: /healthz, port: http }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 2Gi }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: study, mountPath: /var/lib/htree/study }
      volumes:
        - { name: study, persistentVolumeClaim: { claimName: htree-study } }
        - { name: plan, configMap: { name: htree-plan } }
