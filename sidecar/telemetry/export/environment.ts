// Reads the standard variables that the exports over OTLP have in common.
import { getStringFromEnv } from '@opentelemetry/core';
import {
  defaultResource,
  detectResources,
  envDetector,
  resourceFromAttributes,
  type Resource,
} from '@opentelemetry/resources';

const PROTOCOLS = ['grpc', 'http/protobuf', 'http/json'] as const;
const LARGEST = 2 ** 31 - 1;

export function protocolOf(signal: 'METRICS' | 'LOGS'): (typeof PROTOCOLS)[number] {
  const own = `OTEL_EXPORTER_OTLP_${signal}_PROTOCOL`;
  const variable = getStringFromEnv(own) === undefined ? 'OTEL_EXPORTER_OTLP_PROTOCOL' : own;
  const name = getStringFromEnv(variable)?.trim().toLowerCase() ?? 'http/protobuf';
  const protocol = PROTOCOLS.find((one) => one === name);
  if (protocol === undefined)
    throw new Error(`${variable}: "${name}" is not grpc, http/protobuf or http/json`);
  return protocol;
}

export function countFromEnv(variable: string, usual: number): number {
  const text = getStringFromEnv(variable);
  const count = Number(text ?? usual);
  if (!Number.isInteger(count) || count < 1 || count > LARGEST)
    throw new Error(`${variable}: "${text}" is not a whole number from 1 to ${LARGEST}`);
  return count;
}

/** Who sends, for every signal. The process detector is left out, as it would export the command line. */
export function resourceOf(nodeId: string, serviceName = 'pillion'): Resource {
  return defaultResource()
    .merge(resourceFromAttributes({ 'service.name': serviceName, 'service.instance.id': nodeId }))
    .merge(detectResources({ detectors: [envDetector] }));
}
