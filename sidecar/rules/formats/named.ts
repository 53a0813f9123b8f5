// The log formats that have a name.

const CONNECTIONS = '%ac/%fc/%bc/%sc/%rc %sq/%bq';
const CLF_CONNECTIONS = '%ac %fc %bc %sc %rc %sq %bq';

export const NAMED_FORMATS: Record<string, string> = {
  httplog: `%ci:%cp [%tr] %ft %b/%s %TR/%Tw/%Tc/%Tr/%Ta %ST %B %CC %CS %tsc ${CONNECTIONS} %hr %hs %{+Q}r`,
  tcplog: `%ci:%cp [%t] %ft %b/%s %Tw/%Tc/%Tt %B %ts ${CONNECTIONS}`,
  clf: `%{+Q}o %{-Q}ci - - [%trg] %r %ST %B "" "" %cp %ms %ft %b %s %TR %Tw %Tc %Tr %Ta %tsc ${CLF_CONNECTIONS} %CC %CS %hrl %hsl`,
  tcpclf: `%ci - - [%T] "TCP " 000 %B "" "" %cp %ms %ft %b %s %Th %Tw %Tc %Tt %U %ts-- ${CLF_CONNECTIONS} "" "" `,
};
