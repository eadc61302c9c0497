# One run, on a cluster that lasts as long as it does. The operator never replaces the driver's
# pod, so where nodes are drained or preempted, use batch-job.yaml.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: heatflow-once
spec:
  job:
    spec:
      # Kubernetes would restart a bare pod after bad input or a rejected model too, so the
      # shell does the retrying. The operator sets DASK_SCHEDULER_ADDRESS.
      restartPolicy: Never
      # The cluster is deleted only once the pod ends.
      activeDeadlineSeconds: 86400
      containers:
        - name: driver
          image: hf-distributed:0.3.0
          command:
            - sh
            - -c
            - |
              date=${DATE:-`date -u +%F`}
              for try in 1 2 3 4 5 6 7; do # each try resumes the one before
                "$@" --set "date=$date" &
                trap 'kill $!; wait $!; exit 1' TERM
                wait $!
                status=$?
                case $status in 0 | 2 | 3) break ;; esac
                sleep "${PAUSE:-30}"
              done
              exit $status
            - sh
          args: [heatflow, run, /job/nightly.toml]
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
  cluster:
    spec:
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: hf-distributed:0.3.0
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP # whoever reaches the scheduler can run code on the cluster
          selector:
            dask.org/cluster-name: heatflow-once
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: hf-distributed:0.3.0
              # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 4GiB]
              envFrom:
                - secretRef: {name: heatflow-s3}
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {memory: 4Gi}
