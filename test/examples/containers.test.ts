/** The brokers of the Kubernetes and Compose examples, with the arguments and variables that those give them. */

import { afterEach, expect, it } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { jwtSecret, meshSecret } from '../server/harness.js';
import { stopProcesses } from '../support/processes.js';
import { type Deployed, Deployment, example, expectOneMesh, publishVans } from './deployment.js';

afterEach(stopProcesses);

const imageVariables = Object.fromEntries(
  Array.from(example('Dockerfile').matchAll(/^ENV (\w+)=(.*)$/gm), ([, name, value]) => [name, value]),
);

function statefulSet(...moreArgs: string[]) {
  const objects = parseAllDocuments(example('kubernetes.yaml')).map((document) => document.toJS());
  const { metadata, spec } = objects.find(({ kind }) => kind === 'StatefulSet');
  const services = objects.filter(({ kind }) => kind === 'Service');
  const headless = services.find((service) => service.metadata.name === spec.serviceName);
  expect(headless.spec).toMatchObject({ clusterIP: 'None', selector: spec.template.metadata.labels });
  const [{ args, env, ports, volumeMounts, readinessProbe, livenessProbe }] = spec.template.spec.containers;
  const [{ mountPath }] = volumeMounts;
  const deployment = new Deployment([mountPath]);
  deployment.write(`${mountPath}/jwt.secret`, jwtSecret);
  deployment.write(`${mountPath}/mesh.secret`, meshSecret);
  const startPod = async (ordinal: number) => {
    const fields = { 'metadata.name': `${metadata.name}-${ordinal}`, 'metadata.namespace': 'fleet' };
    const variables = {
      ...imageVariables,
      ...Object.fromEntries(env.map(({ name, valueFrom }) => [name, fields[valueFrom.fieldRef.fieldPath]])),
      RANGECAST_SERVICE_HOST: '10.0.0.11',
      RANGECAST_SERVICE_PORT_HTTP: '7400',
      RANGECAST_PORT: 'tcp://10.0.0.11:7400',
      RANGECAST_PORT_7400_TCP_PROTO: 'tcp',
      // The one addition, so that the test does not sit out the first pod's wait.
      RANGECAST_TIMER_ALONE_MS: '500',
    };
    const pod = await deployment.start(
      `${fields['metadata.name']}.${spec.serviceName}.fleet.svc:${ports[0].containerPort}`,
      [...args.map((arg) => arg.replace(/\$\((\w+)\)/g, (_all, name) => variables[name])), ...moreArgs],
      variables,
    );
    for (const { httpGet } of [livenessProbe, readinessProbe]) await pod.answers(httpGet.path);
    return pod;
  };
  return { replicas: spec.replicas, startPod };
}

it('brings up the StatefulSet pod by pod, and keeps its values through a restart of the first', async () => {
  const { replicas, startPod } = statefulSet();
  const pods: Deployed[] = [await startPod(0)];
  expect(pods[0].process.stderr).toMatch(/ENOTFOUND rangecast-1.*starts the mesh/s);
  await publishVans(pods[0]);
  while (pods.length < replicas) pods.push(await startPod(pods.length));
  await expectOneMesh(pods);

  expect((await pods[0].process.stop()).status).toBe(0);
  pods[0] = await startPod(0);
  await expectOneMesh(pods);
  expect(pods[0].process.stderr).not.toMatch(/starts the mesh/);
});

it('makes the first pod ready alone also with workers', async () => {
  const pod = await statefulSet('--workers=2').startPod(0);
  await publishVans(pod);
  await expectOneMesh([pod], 2);
});

it('brings up the services of Compose at once, and keeps their values through a crash of all', async () => {
  const { services } = parse(example('compose.yaml'), { merge: true });
  const dotEnv = { RANGECAST_JWT_SECRET: jwtSecret, RANGECAST_MESH_SECRET: meshSecret };
  const deployment = new Deployment([services.a.volumes[0].split(':')[1]]);
  const up = async (name: string) => {
    const { command, environment, ports } = services[name];
    const variables = Object.entries<string>(environment).map(([variable, value]) => [
      variable,
      value.replace(/\$\{(\w+):\?.*\}/, (_all, wanted) => dotEnv[wanted]),
    ]);
    const address = `${name}:${ports[0].split(':')[2]}`;
    const broker = await deployment.start(address, command, {
      ...imageVariables,
      ...Object.fromEntries(variables),
    });
    await broker.answers('/readyz');
    return broker;
  };
  const brokers = await Promise.all(Object.keys(services).map(up));
  await publishVans(brokers[1]);
  await expectOneMesh(brokers);

  await stopProcesses();
  await expectOneMesh(await Promise.all(['b', 'c'].map(up)));
});
