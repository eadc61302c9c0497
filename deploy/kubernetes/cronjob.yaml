# A run each night, on the cluster of cluster.yaml.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: heatflow-nightly
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC # as the date is
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 6 # each try resumes the one before
      podReplacementPolicy: Failed # a pod that is still stopping holds the output's lock
      podFailurePolicy:
        rules:
          - action: FailJob # bad input and a rejected model will not mend themselves
            onExitCodes: {containerName: driver, operator: In, values: [2, 3]}
          - action: Ignore # being preempted is not a try
            onPodConditions:
              - {type: DisruptionTarget, status: "True"}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: driver
              image: hf-distributed:0.3.0
              # The shell adds today's date to args, unless the variable DATE gives another.
              command: [sh, -c, 'exec "$@" --set "date=${DATE:-`date -u +%F`}"', sh]
              args: [heatflow, run, /job/nightly.toml, --scheduler, "tcp://heatflow-scheduler:8786"]
              envFrom:
                - secretRef: {name: heatflow-s3}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              volumeMounts:
                - {name: job, mountPath: /job, readOnly: true}
          volumes:
            - name: job
              configMap: {name: heatflow-job}
