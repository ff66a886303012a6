// A test of size: eight economies with investment adjustment costs, linked by productivity
// spillovers and by world output. The first has habits. 40 variables, 25 states, 8 shocks.

@#define countries = 1:8

@#for n in countries
var c@{n} i@{n} k@{n} q@{n} a@{n};
varexo e@{n};
@#endfor
parameters alpha beta delta phi rho spill tau habit trade;

alpha = 0.36; beta = 0.99; delta = 0.025; phi = 2; rho = 0.9; spill = 0.05;
tau = 2; habit = 0.5; trade = 0.1;

model;
  # world = (0
@#for n in countries
    + exp(a@{n})*k@{n}(-1)^alpha
@#endfor
    )/8;
@#for n in countries
  @#if n == 1
  # sdf1 = beta*((c1(+1) - habit*c1)/(c1 - habit*c1(-1)))^(-tau);
  @#else
  # sdf@{n} = beta*(c@{n}(+1)/c@{n})^(-tau);
  @#endif
  # g@{n} = i@{n}/i@{n}(-1);
  # next@{n} = i@{n}(+1)/i@{n};
  c@{n} + i@{n} = (exp(a@{n})*k@{n}(-1)^alpha)^(1 - trade)*world^trade;
  k@{n} = (1 - delta)*k@{n}(-1) + (1 - phi/2*(g@{n} - 1)^2)*i@{n};
  q@{n} = sdf@{n}*(alpha*exp(a@{n}(+1))*k@{n}^(alpha - 1) + (1 - delta)*q@{n}(+1));
  1 = q@{n}*(1 - phi/2*(g@{n} - 1)^2 - phi*(g@{n} - 1)*g@{n})
      + sdf@{n}*q@{n}(+1)*phi*(next@{n} - 1)*next@{n}^2;
  a@{n} = rho*a@{n}(-1) + spill*a@{mod(n, 8) + 1}(-1) + e@{n};
@#endfor
end;

// A rough guess: the steady state is found numerically.
initval;
@#for n in countries
  c@{n} = 2; i@{n} = 1; k@{n} = 30; q@{n} = 1;
@#endfor
end;

shocks;
@#for n in countries
  var e@{n}; stderr 0.01;
@#endfor
end;
