{{- if and .Values.keda.enabled .Values.roles.dispatcher.enabled }}
{{- $secret := .Values.keda.amqpUrl | default .Values.secrets.amqp_url | required "keda.amqpUrl must name a key that holds RabbitMQ's URL" }}
{{- $queues := list "retries" "lane.0" }}
{{- range until (.Values.settings.shards | default 1 | int) }}{{ $queues = append $queues (printf "intake.%d" .) }}{{ end }}
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  {{- include "hookladder.metadata" (dict "root" $) | nindent 2 }}
spec:
  secretTargetRef:
    - {parameter: host, name: {{ $secret.name | default .Values.existingSecret | quote }}, key: {{ quote $secret.key }}}
    {{- range $parameter, $source := .Values.keda.authentication }}
    - {parameter: {{ $parameter }}, name: {{ $source.name | default $.Values.existingSecret | quote }}, key: {{ required "each entry of keda.authentication needs a key" $source.key | quote }}}
    {{- end }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "hookladder.metadata" (dict "root" $ "suffix" "dispatcher") | nindent 2 }}
spec:
  scaleTargetRef: {name: {{ include "hookladder.name" . }}-dispatcher}
  # KEDA sees only messages that no dispatcher holds, so the count never drops to nothing.
  minReplicaCount: {{ .Values.roles.dispatcher.replicas }}
  maxReplicaCount: {{ .Values.keda.maxReplicas }}
  # Not the delay queues or the backlogs: what is in those cannot go yet, however many dispatchers there are.
  triggers:
    {{- range $queues }}
    - type: rabbitmq
      authenticationRef: {name: {{ include "hookladder.name" $ }}}
      metadata:
        protocol: amqp
        mode: QueueLength
        queueName: {{ printf "%v.%s" ($.Values.settings.namespace | default "hookladder") . | quote }}
        value: {{ include "hookladder.value" $.Values.keda.messagesPerReplica }}
    {{- end }}
{{- end }}
