function mpc = awkward
%AWKWARD  Everything that a MATPOWER case may hold and a tidy one does not; [50% made up].
mpc.version = '2';
mpc.baseMVA = 50;

%{
mpc.bus = [ a block comment ];
%}
% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
	30	1	90	0	0	0	1	1	0	230	1	1.1	0.9;
	7	3	0	0	0	0	1	1	0	230	1	1.1	0.9;	% the reference is not first ];
	12	2	30	0	4	0	1	1	0	230	1	1.1	0.9;	% a shunt
	45	1	-10	0	0	0	2	1	0	230	1	1.1	0.9;	% a negative load
	1001, 2, 120, 0, 0, 0, 2, 1, 0, ... continued
		230, 1, 1.1, 0.9;
	99	4	25	0	0	0	2	1	0	230	1	1.1	0.9;	% isolated
];
% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
	7	0	0	Inf	-Inf	1	100	1	200	20;
	7	0	0	50	-50	1	100	1	100	0;
	12	0	0	50	-50	1	100	1	0	0;	% a synchronous condenser
	1001	0	0	50	-50	1	100	1	150	10;
	45	0	0	50	-50	1	100	0	60	0;	% out of service
	99	0	0	50	-50	1	100	1	60	0;
];
% from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
	7	12	0	0.10	0	90	0	0	0	0	1	-360	360;	7	12	0	0.15	0	60	0	0	0	0	1	-360	360;
	12	30	0	0.08	0	0	0	0	0.95	0	1	-360	360;
	7	30	0	0.20	0	120	0	0	1.02	-4	1	-360	360;
	30	45	0	1.2e-1	0	80	0	0	0	0	1	-360	360;
	45	1001	0	0.09	0	100	0	0	0	0	1	-360	360;
	1001	12	0	0.25	0	40	0	0	0	2	1	-360	360;
	7	1001	0	0.05	0	100	0	0	0	0	0	-360	360;
	45	99	0	0.05	0	100	0	0	0	0	1	-360	360;
];
mpc.gencost = [
	2	0	0	3	0.02	10	5	0	0	0;
	2	0	0	2	18	0	0	0	0	0;
	2	0	0	1	0	0	0	0	0	0;
	1	0	0	3	0	0	75	1875	150	4500;
	2	0	0	1	0	0	0	0	0	0;
	2	0	0	2	5	0	0	0	0	0;
];
mpc.gen_name = {'Coal'; 'Gas'; 'Condenser'; 'Peaker'; 'Hill_Wind_1'; 'Far'};
