apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: farflung
spec:
  serviceName: farflung
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: farflung
  template:
    metadata:
      labels:
        app.kubernetes.io/name: farflung
    spec:
      automountServiceAccountToken: false
      # Else a Service whose name starts with "farflung" would put FARFLUNG_* variables into the environment.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: farflung
      containers:
        - name: farflung
          image: farflung
          envFrom:
            - configMapRef:
                name: farflung
            - secretRef:
                name: farflung
          env:
            # Static membership: a pod that is back within the session gets its partitions with no rebalance.
            - name: FARFLUNG_INSTANCE_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: FARFLUNG_SESSION_SECONDS
              value: "60"
          ports:
            - name: http
              containerPort: 9464
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # Measured for the settings in settings.yaml; docs/benchmarks/service.md says how.
          resources:
            requests:
              cpu: 500m
              memory: 1Gi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
