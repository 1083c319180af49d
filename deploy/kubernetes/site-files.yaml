# A pod that only holds the claim htree-site, to copy the table in and the results out. See ../README.md.
apiVersion: v1
kind: Pod
metadata:
  name: htree-files
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  terminationGracePeriodSeconds: 1
  securityContext:
    runAsNonRoot: true
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: { type: RuntimeDefault }
  containers:
    - name: files
      image: htree:0.2.0
      command: ["sleep", "3600"]
      securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
      volumeMounts:
        - { name: site, mountPath: /var/lib/htree/site }
  volumes:
    - { name: site, persistentVolumeClaim: { claimName: htree-site } }
