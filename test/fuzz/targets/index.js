// The fuzz targets, by name. harness.js says what a target is.
import '#sidecar/cli/parts.js';
import { ADDED_TARGETS } from '../extensions.js';
import { haproxyCfg, rules } from './configuration.js';
import { hello, proxy } from './connection.js';
import { h1ToNode, h2ToNode } from './framing.js';
import { h1Request, h1Response } from './h1.js';
import { h2Connection, h2Frames, hpack } from './h2.js';
import { h3Frames, qpack } from './h3.js';
import { peers } from './peers.js';
import { protobuf, xds } from './protobuf.js';

export const TARGETS = {
  'h1-request': h1Request,
  'h1-response': h1Response,
  'h1-to-node': h1ToNode,
  'h2-frames': h2Frames,
  'h2-connection': h2Connection,
  'h2-to-node': h2ToNode,
  hpack,
  'h3-frames': h3Frames,
  qpack,
  proxy,
  hello,
  peers,
  ...ADDED_TARGETS,
  'haproxy-cfg': haproxyCfg,
  rules,
  protobuf,
  xds,
};
