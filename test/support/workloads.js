// One valid Kubernetes object of each kind that makes pods.
const labels = () => ({ app: 'web' });

const template = (spec) => ({
  metadata: { labels: labels() },
  spec: { ...spec, containers: [{ name: 'app', image: 'app:1' }] },
});

const object = (apiVersion, kind, spec) => ({
  apiVersion,
  kind,
  metadata: { name: 'web', labels: labels() },
  spec,
});

const replicated = () => ({ selector: { matchLabels: labels() }, template: template() });
const job = () => ({ template: template({ restartPolicy: 'Never' }) });

export const WORKLOADS = [
  object('v1', 'Pod', template().spec),
  object('v1', 'ReplicationController', { selector: labels(), template: template() }),
  object('apps/v1', 'Deployment', replicated()),
  object('apps/v1', 'StatefulSet', { serviceName: 'web', ...replicated() }),
  object('apps/v1', 'DaemonSet', replicated()),
  object('apps/v1', 'ReplicaSet', replicated()),
  object('batch/v1', 'Job', job()),
  object('batch/v1', 'CronJob', { schedule: '@daily', jobTemplate: { spec: job() } }),
];

export const podTemplate = (workload) =>
  (workload.spec.jobTemplate ?? workload).spec.template ?? workload;
