// The faults of a connection, with the numbers and words that log parsers know from HAProxy.

export interface Fault {
  readonly id: number;
  readonly name: string;
  readonly text: string;
}

/** From POLLERR on, HAProxy 3.4 gives one more than its manual says. */
const TABLE = {
  '-': [0, 'Success'],
  PROC_FDLIM: [2, 'Too many sockets on the process'],
  SYS_FDLIM: [3, 'Too many sockets on the system'],
  SYS_MEMLIM: [4, 'Out of system buffers'],
  NOPROTO: [5, 'Protocol or address family not supported'],
  SOCK_ERR: [6, 'General socket error'],
  CANT_BIND: [8, "Can't bind to source address"],
  ADDR_INUSE: [10, 'Local source address already in use'],
  PRX_EMPTY: [11, 'Connection closed while waiting for PROXY protocol header'],
  PRX_ABORT: [12, 'Connection error while waiting for PROXY protocol header'],
  PRX_TIMEOUT: [13, 'Timeout while waiting for PROXY protocol header'],
  PRX_TRUNCATED: [14, 'Truncated PROXY protocol header received'],
  PRX_NOT_HDR: [15, 'Received something which does not look like a PROXY protocol header'],
  PRX_BAD_HDR: [16, 'Received an invalid PROXY protocol header'],
  PRX_BAD_PROTO: [17, 'Received an unhandled protocol in the PROXY protocol header'],
  CIP_EMPTY: [18, 'Connection closed while waiting for NetScaler Client IP header'],
  CIP_ABORT: [19, 'Connection error while waiting for NetScaler Client IP header'],
  CIP_TIMEOUT: [20, 'Timeout while waiting for a NetScaler Client IP header'],
  CIP_TRUNCATED: [21, 'Truncated NetScaler Client IP header received'],
  CIP_BAD_MAGIC: [22, 'Received an invalid NetScaler Client IP magic number'],
  CIP_BAD_PROTO: [23, 'Received an unhandled protocol in the NetScaler Client IP header'],
  SSL_EMPTY: [24, 'Connection closed during SSL handshake'],
  SSL_TIMEOUT: [26, 'Timeout during SSL handshake'],
  SSL_CA_FAIL: [30, 'SSL client CA chain cannot be verified'],
  SSL_CRT_FAIL: [31, 'SSL client certificate not trusted'],
  SSL_MISMATCH: [32, 'Server presented an SSL certificate different from the configured one'],
  SSL_MISMATCH_SNI: [33, 'Server presented an SSL certificate different from the expected one'],
  SSL_HANDSHAKE: [34, 'SSL handshake failure'],
  SOCKS4_RECV: [40, 'SOCKS4 Proxy read error during handshake'],
  SOCKS4_DENY: [41, 'SOCKS4 Proxy deny the request'],
  EREFUSED: [47, 'ECONNREFUSED returned by OS'],
  ERESET: [48, 'ECONNRESET returned by OS'],
  EUNREACH: [49, 'ENETUNREACH returned by OS'],
  EPIPE: [57, 'EPIPE returned by OS'],
} as const;

export type FaultName = keyof typeof TABLE;

export function faultNamed(name: FaultName): Fault {
  const [id, text] = TABLE[name];
  return { id, name, text };
}

export const FAULTS_OF_SYSTEM: Record<string, FaultName | undefined> = {
  EMFILE: 'PROC_FDLIM',
  ENFILE: 'SYS_FDLIM',
  ENOBUFS: 'SYS_MEMLIM',
  ENOMEM: 'SYS_MEMLIM',
  EAFNOSUPPORT: 'NOPROTO',
  EADDRNOTAVAIL: 'CANT_BIND',
  EADDRINUSE: 'ADDR_INUSE',
  ECONNREFUSED: 'EREFUSED',
  ECONNRESET: 'ERESET',
  ENETUNREACH: 'EUNREACH',
  EPIPE: 'EPIPE',
};
