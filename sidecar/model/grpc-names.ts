// Keeps IP addresses out of the server name that gRPC clients send, ours and the OTLP exporters' alike.
//
// grpc-js names whatever it dials, and has no option for that. RFC 6066 allows no address there, and on
// Node 26 tls.connect() throws for one. The certificate is still checked against the address.
import { isIP } from 'node:net';
import { createSecureContext, type ConnectionOptions } from 'node:tls';
import grpc from '@grpc/grpc-js';

interface SecureCredentials {
  _createSecureConnector(...args: unknown[]): { connectionOptions: ConnectionOptions };
}

let installed = false;

export function keepAddressesOutOfSni(): void {
  if (installed) return;
  installed = true;
  const sample = grpc.credentials.createFromSecureContext(createSecureContext({ ca: [] }));
  const prototype = Object.getPrototypeOf(sample) as SecureCredentials;
  const createConnector = prototype._createSecureConnector;
  prototype._createSecureConnector = function (...args) {
    const connector = createConnector.apply(this, args);
    const options = connector.connectionOptions;
    if (isIP(options.servername ?? '') !== 0) delete options.servername;
    return connector;
  };
}
