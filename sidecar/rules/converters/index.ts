// Every converter that needs no other resource.
import { FEATURES } from '../features/index.js';
import type { Converter } from '../keyword.js';
import { binaryConverters } from './binary.js';
import { cryptoConverters } from './crypto.js';
import { dateConverters } from './dates.js';
import { encodingConverters } from './encoding.js';
import { fixConverters } from './fix.js';
import { forwardedConverters } from './forwarded.js';
import { hashConverters } from './hashes.js';
import { mqttConverters } from './mqtt.js';
import { numberConverters } from './numbers.js';
import { packetConverters } from './packets.js';
import { protobufConverters } from './protobuf.js';
import { structuredConverters } from './structured.js';
import { textConverters } from './text.js';
import { troubleshootingConverters } from './troubleshooting.js';
import { verifyErrorName } from './x509.js';

export const allConverters: Converter[] = [
  ...textConverters,
  ...encodingConverters,
  ...structuredConverters,
  ...numberConverters,
  ...binaryConverters,
  ...hashConverters,
  ...cryptoConverters,
  ...dateConverters,
  ...forwardedConverters,
  ...protobufConverters,
  ...fixConverters,
  ...mqttConverters,
  ...packetConverters,
  verifyErrorName,
  ...troubleshootingConverters,
  ...FEATURES.flatMap(({ converters }) => converters),
];
