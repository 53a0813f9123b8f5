// The log formats that have a name.

const CONNECTIONS = '%ac/%fc/%bc/%sc/%rc %sq/%bq';
const CLF_CONNECTIONS = '%ac %fc %bc %sc %rc %sq %bq';
const HTTP = `%ci:%cp [%tr] %ft %b/%s %TR/%Tw/%Tc/%Tr/%Ta %ST %B %CC %CS %tsc ${CONNECTIONS} %hr %hs %{+Q}r`;
const TLS_ERRORS = '%[fc_err]/%[ssl_fc_err,hex]/%[ssl_c_err]/%[ssl_c_ca_err]';

export const NAMED_FORMATS: Record<string, string> = {
  httplog: HTTP,
  httpslog: `${HTTP} ${TLS_ERRORS}/%[ssl_fc_is_resumed] %[ssl_fc_sni]/%sslv/%sslc`,
  tcplog: `%ci:%cp [%t] %ft %b/%s %Tw/%Tc/%Tt %B %ts ${CONNECTIONS}`,
  clf: `%{+Q}o %{-Q}ci - - [%trg] %r %ST %B "" "" %cp %ms %ft %b %s %TR %Tw %Tc %Tr %Ta %tsc ${CLF_CONNECTIONS} %CC %CS %hrl %hsl`,
  tcpclf: `%ci - - [%T] "TCP " 000 %B "" "" %cp %ms %ft %b %s %Th %Tw %Tc %Tt %U %ts-- ${CLF_CONNECTIONS} "" "" `,
};
