# Three brokers. Push the image of the Dockerfile to your registry, name it below, and then:
#   kubectl create secret generic rangecast \
#     --from-literal=jwt.secret=$(openssl rand -hex 32) --from-literal=mesh.secret=$(openssl rand -hex 32)
#   kubectl apply -f kubernetes.yaml

# For clients: ws://rangecast:7400 leads to a broker that is ready.
apiVersion: v1
kind: Service
metadata:
  name: rangecast
spec:
  selector:
    app: rangecast
  ports:
    - name: http
      port: 7400
---
# For brokers: a name for each pod, also while it joins or drains.
apiVersion: v1
kind: Service
metadata:
  name: rangecast-mesh
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app: rangecast
  ports:
    - name: http
      port: 7400
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rangecast
spec:
  serviceName: rangecast-mesh
  replicas: 3
  selector:
    matchLabels:
      app: rangecast
  template:
    metadata:
      labels:
        app: rangecast
    spec:
      # A broker takes up to 15 s to drain.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app: rangecast
      containers:
        - name: broker
          image: registry.example.com/rangecast:0.1.0
          args:
            - serve
            - --id=$(POD_NAME)
            - --advertise=ws://$(POD_NAME).rangecast-mesh.$(POD_NAMESPACE).svc:7400
            # Spelt as --advertise is, so that the first pod knows that it may start the mesh.
            - --join=ws://rangecast-0.rangecast-mesh.$(POD_NAMESPACE).svc:7400
            - --join=ws://rangecast-1.rangecast-mesh.$(POD_NAMESPACE).svc:7400
            - --join=ws://rangecast-2.rangecast-mesh.$(POD_NAMESPACE).svc:7400
            - --jwt-secret-file=/etc/rangecast/jwt.secret
            - --mesh-secret-file=/etc/rangecast/mesh.secret
            # For values that outlive all pods, add --journal=nats://HOST:4222.
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
          ports:
            - name: http
              containerPort: 7400
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 2
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: "1"
              memory: 2Gi
            limits:
              memory: 2Gi
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - name: secrets
              mountPath: /etc/rangecast
              readOnly: true
      volumes:
        - name: secrets
          secret:
            secretName: rangecast
---
# One broker at a time, so that each hands its values to the others.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rangecast
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app: rangecast
