# A hospital's side. It needs the claim htree-site, which holds local.csv, and the secret htree-invite. See ../README.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: htree-policy
data:
  policy.toml: |
    never_use = []
    approve = "each"
---
apiVersion: batch/v1
kind: Job
metadata:
  name: htree-site-agent
spec:
  backoffLimit: 100
  podFailurePolicy:
    rules:
      # Exit code 2 means that a person must change the input or the settings.
      - { action: FailJob, onExitCodes: { operator: In, values: [2] } }
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: site-agent
          image: htree:0.2.0
          command: ["site-agent", "--data", "site/local.csv", "--invite", "invites/site.invite", "--policy", "policy/policy.toml", "--stay", "--json-logs"]
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 4Gi }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
          volumeMounts:
            - { name: site, mountPath: /var/lib/htree/site }
            - { name: invite, mountPath: /var/lib/htree/invites, readOnly: true }
            - { name: policy, mountPath: /var/lib/htree/policy, readOnly: true }
      volumes:
        - { name: site, persistentVolumeClaim: { claimName: htree-site } }
        - { name: invite, secret: { secretName: htree-invite, defaultMode: 0440 } }
        - { name: policy, configMap: { name: htree-policy } }
