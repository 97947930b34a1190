<ForceField>
  <AtomTypes>
    <Type name="gaff1-O1" class="gaff1-oh" element="O" mass="16" />
    <Type name="gaff1-C2" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C3" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C4" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C5" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C6" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C7" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C8" class="gaff1-c3" element="C" mass="12.01" />
    <Type name="gaff1-C9" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C10" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C11" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C12" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C13" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C14" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-O15" class="gaff1-oh" element="O" mass="16" />
    <Type name="gaff1-C16" class="gaff1-c3" element="C" mass="12.01" />
    <Type name="gaff1-C17" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C18" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C19" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C20" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C21" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C22" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-O23" class="gaff1-oh" element="O" mass="16" />
    <Type name="gaff1-C24" class="gaff1-c3" element="C" mass="12.01" />
    <Type name="gaff1-C25" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C26" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C27" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C28" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C29" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-C30" class="gaff1-ca" element="C" mass="12.01" />
    <Type name="gaff1-O31" class="gaff1-oh" element="O" mass="16" />
    <Type name="gaff1-C32" class="gaff1-c3" element="C" mass="12.01" />
    <Type name="gaff1-H33" class="gaff1-ho" element="H" mass="1.008" />
    <Type name="gaff1-H34" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H35" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H36" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H37" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff1-H38" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff1-H39" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H40" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H41" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H42" class="gaff1-ho" element="H" mass="1.008" />
    <Type name="gaff1-H43" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff1-H44" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff1-H45" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H46" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H47" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H48" class="gaff1-ho" element="H" mass="1.008" />
    <Type name="gaff1-H49" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff1-H50" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff1-H51" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H52" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H53" class="gaff1-ha" element="H" mass="1.008" />
    <Type name="gaff1-H54" class="gaff1-ho" element="H" mass="1.008" />
    <Type name="gaff1-H55" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff1-H56" class="gaff1-hc" element="H" mass="1.008" />
    <Type name="gaff2-C1" class="gaff2-c3" element="C" mass="12.01" />
    <Type name="gaff2-C2" class="gaff2-c1" element="C" mass="12.01" />
    <Type name="gaff2-N3" class="gaff2-n1" element="N" mass="14.01" />
    <Type name="gaff2-H4" class="gaff2-hc" element="H" mass="1.008" />
    <Type name="gaff2-H5" class="gaff2-hc" element="H" mass="1.008" />
    <Type name="gaff2-H6" class="gaff2-hc" element="H" mass="1.008" />
  </AtomTypes>
  <Residues>
    <Residue name="gaff1">
      <Atom name="O1" type="gaff1-O1" charge="-0.5381" />
      <Atom name="C2" type="gaff1-C2" charge="0.1451" />
      <Atom name="C3" type="gaff1-C3" charge="-0.1263" />
      <Atom name="C4" type="gaff1-C4" charge="-0.0925" />
      <Atom name="C5" type="gaff1-C5" charge="-0.159" />
      <Atom name="C6" type="gaff1-C6" charge="-0.0925" />
      <Atom name="C7" type="gaff1-C7" charge="-0.1263" />
      <Atom name="C8" type="gaff1-C8" charge="0.0202" />
      <Atom name="C9" type="gaff1-C9" charge="-0.1263" />
      <Atom name="C10" type="gaff1-C10" charge="-0.0925" />
      <Atom name="C11" type="gaff1-C11" charge="-0.159" />
      <Atom name="C12" type="gaff1-C12" charge="-0.0925" />
      <Atom name="C13" type="gaff1-C13" charge="-0.1263" />
      <Atom name="C14" type="gaff1-C14" charge="0.1451" />
      <Atom name="O15" type="gaff1-O15" charge="-0.5381" />
      <Atom name="C16" type="gaff1-C16" charge="0.0202" />
      <Atom name="C17" type="gaff1-C17" charge="-0.1263" />
      <Atom name="C18" type="gaff1-C18" charge="-0.0925" />
      <Atom name="C19" type="gaff1-C19" charge="-0.159" />
      <Atom name="C20" type="gaff1-C20" charge="-0.0925" />
      <Atom name="C21" type="gaff1-C21" charge="-0.1263" />
      <Atom name="C22" type="gaff1-C22" charge="0.1451" />
      <Atom name="O23" type="gaff1-O23" charge="-0.5381" />
      <Atom name="C24" type="gaff1-C24" charge="0.0202" />
      <Atom name="C25" type="gaff1-C25" charge="-0.1263" />
      <Atom name="C26" type="gaff1-C26" charge="-0.0925" />
      <Atom name="C27" type="gaff1-C27" charge="-0.159" />
      <Atom name="C28" type="gaff1-C28" charge="-0.0925" />
      <Atom name="C29" type="gaff1-C29" charge="-0.1263" />
      <Atom name="C30" type="gaff1-C30" charge="0.1451" />
      <Atom name="O31" type="gaff1-O31" charge="-0.5381" />
      <Atom name="C32" type="gaff1-C32" charge="0.0202" />
      <Atom name="H33" type="gaff1-H33" charge="0.452" />
      <Atom name="H34" type="gaff1-H34" charge="0.1315" />
      <Atom name="H35" type="gaff1-H35" charge="0.134" />
      <Atom name="H36" type="gaff1-H36" charge="0.1315" />
      <Atom name="H37" type="gaff1-H37" charge="0.0602" />
      <Atom name="H38" type="gaff1-H38" charge="0.0602" />
      <Atom name="H39" type="gaff1-H39" charge="0.1315" />
      <Atom name="H40" type="gaff1-H40" charge="0.134" />
      <Atom name="H41" type="gaff1-H41" charge="0.1315" />
      <Atom name="H42" type="gaff1-H42" charge="0.452" />
      <Atom name="H43" type="gaff1-H43" charge="0.0602" />
      <Atom name="H44" type="gaff1-H44" charge="0.0602" />
      <Atom name="H45" type="gaff1-H45" charge="0.1315" />
      <Atom name="H46" type="gaff1-H46" charge="0.134" />
      <Atom name="H47" type="gaff1-H47" charge="0.1315" />
      <Atom name="H48" type="gaff1-H48" charge="0.452" />
      <Atom name="H49" type="gaff1-H49" charge="0.0602" />
      <Atom name="H50" type="gaff1-H50" charge="0.0602" />
      <Atom name="H51" type="gaff1-H51" charge="0.1315" />
      <Atom name="H52" type="gaff1-H52" charge="0.134" />
      <Atom name="H53" type="gaff1-H53" charge="0.1315" />
      <Atom name="H54" type="gaff1-H54" charge="0.452" />
      <Atom name="H55" type="gaff1-H55" charge="0.0602" />
      <Atom name="H56" type="gaff1-H56" charge="0.0602" />
      <Bond atomName1="O1" atomName2="C2" />
      <Bond atomName1="C2" atomName2="C3" />
      <Bond atomName1="C3" atomName2="C4" />
      <Bond atomName1="C4" atomName2="C5" />
      <Bond atomName1="C5" atomName2="C6" />
      <Bond atomName1="C6" atomName2="C7" />
      <Bond atomName1="C7" atomName2="C8" />
      <Bond atomName1="C8" atomName2="C9" />
      <Bond atomName1="C9" atomName2="C10" />
      <Bond atomName1="C10" atomName2="C11" />
      <Bond atomName1="C11" atomName2="C12" />
      <Bond atomName1="C12" atomName2="C13" />
      <Bond atomName1="C13" atomName2="C14" />
      <Bond atomName1="C14" atomName2="O15" />
      <Bond atomName1="C13" atomName2="C16" />
      <Bond atomName1="C16" atomName2="C17" />
      <Bond atomName1="C17" atomName2="C18" />
      <Bond atomName1="C18" atomName2="C19" />
      <Bond atomName1="C19" atomName2="C20" />
      <Bond atomName1="C20" atomName2="C21" />
      <Bond atomName1="C21" atomName2="C22" />
      <Bond atomName1="C22" atomName2="O23" />
      <Bond atomName1="C21" atomName2="C24" />
      <Bond atomName1="C24" atomName2="C25" />
      <Bond atomName1="C25" atomName2="C26" />
      <Bond atomName1="C26" atomName2="C27" />
      <Bond atomName1="C27" atomName2="C28" />
      <Bond atomName1="C28" atomName2="C29" />
      <Bond atomName1="C29" atomName2="C30" />
      <Bond atomName1="C30" atomName2="O31" />
      <Bond atomName1="C29" atomName2="C32" />
      <Bond atomName1="C7" atomName2="C2" />
      <Bond atomName1="C14" atomName2="C9" />
      <Bond atomName1="C22" atomName2="C17" />
      <Bond atomName1="C30" atomName2="C25" />
      <Bond atomName1="C32" atomName2="C3" />
      <Bond atomName1="O1" atomName2="H33" />
      <Bond atomName1="C4" atomName2="H34" />
      <Bond atomName1="C5" atomName2="H35" />
      <Bond atomName1="C6" atomName2="H36" />
      <Bond atomName1="C8" atomName2="H37" />
      <Bond atomName1="C8" atomName2="H38" />
      <Bond atomName1="C10" atomName2="H39" />
      <Bond atomName1="C11" atomName2="H40" />
      <Bond atomName1="C12" atomName2="H41" />
      <Bond atomName1="O15" atomName2="H42" />
      <Bond atomName1="C16" atomName2="H43" />
      <Bond atomName1="C16" atomName2="H44" />
      <Bond atomName1="C18" atomName2="H45" />
      <Bond atomName1="C19" atomName2="H46" />
      <Bond atomName1="C20" atomName2="H47" />
      <Bond atomName1="O23" atomName2="H48" />
      <Bond atomName1="C24" atomName2="H49" />
      <Bond atomName1="C24" atomName2="H50" />
      <Bond atomName1="C26" atomName2="H51" />
      <Bond atomName1="C27" atomName2="H52" />
      <Bond atomName1="C28" atomName2="H53" />
      <Bond atomName1="O31" atomName2="H54" />
      <Bond atomName1="C32" atomName2="H55" />
      <Bond atomName1="C32" atomName2="H56" />
    </Residue>
    <Residue name="gaff2">
      <Atom name="C1" type="gaff2-C1" charge="-0.045" />
      <Atom name="C2" type="gaff2-C2" charge="0.2087" />
      <Atom name="N3" type="gaff2-N3" charge="-0.3758" />
      <Atom name="H4" type="gaff2-H4" charge="0.0707" />
      <Atom name="H5" type="gaff2-H5" charge="0.0707" />
      <Atom name="H6" type="gaff2-H6" charge="0.0707" />
      <Bond atomName1="C1" atomName2="C2" />
      <Bond atomName1="C2" atomName2="N3" />
      <Bond atomName1="C1" atomName2="H4" />
      <Bond atomName1="C1" atomName2="H5" />
      <Bond atomName1="C1" atomName2="H6" />
    </Residue>
  </Residues>
  <HarmonicBondForce>
    <Bond class1="gaff1-ho" class2="gaff1-oh" length="0.09725" k="448114.768" />
    <Bond class1="gaff1-ca" class2="gaff1-ha" length="0.1086" k="301825.392" />
    <Bond class1="gaff1-c3" class2="gaff1-hc" length="0.10962" k="288905.2" />
    <Bond class1="gaff1-ca" class2="gaff1-oh" length="0.13644" k="291666.64" />
    <Bond class1="gaff1-ca" class2="gaff1-ca" length="0.13986" k="296436.4" />
    <Bond class1="gaff1-c3" class2="gaff1-ca" length="0.15147" k="204103.888" />
    <Bond class1="gaff2-c3" class2="gaff2-hc" length="0.10962" k="288905.2" />
    <Bond class1="gaff2-c1" class2="gaff2-c3" length="0.14656" k="238136.544" />
    <Bond class1="gaff2-c1" class2="gaff2-n1" length="0.11619" k="628646" />
  </HarmonicBondForce>
  <HarmonicAngleForce>
    <Angle class1="gaff1-ca" class2="gaff1-oh" class3="gaff1-ho" angle="1.89507931" k="564.08688" />
    <Angle class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-ha" angle="2.0923016" k="375.7232" />
    <Angle class1="gaff1-ca" class2="gaff1-c3" class3="gaff1-hc" angle="1.93085858" k="364.92848" />
    <Angle class1="gaff1-hc" class2="gaff1-c3" class3="gaff1-hc" angle="1.88024401" k="299.5744" />
    <Angle class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-oh" angle="2.09265067" k="659.90048" />
    <Angle class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-ca" angle="2.09474507" k="532.79056" />
    <Angle class1="gaff1-c3" class2="gaff1-ca" class3="gaff1-ca" angle="2.10888224" k="508.27232" />
    <Angle class1="gaff1-ca" class2="gaff1-c3" class3="gaff1-ca" angle="1.96018012" k="508.60704" />
    <Angle class1="gaff2-c1" class2="gaff2-c3" class3="gaff2-hc" angle="1.91026369" k="377.64784" />
    <Angle class1="gaff2-hc" class2="gaff2-c3" class3="gaff2-hc" angle="1.88024401" k="299.5744" />
    <Angle class1="gaff2-c3" class2="gaff2-c1" class3="gaff2-n1" angle="3.11820658" k="480.49056" />
  </HarmonicAngleForce>
  <PeriodicTorsionForce ordering="amber">
    <Proper class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-ha" periodicity1="2" phase1="3.141594" k1="15.167" />
    <Proper class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-c3" class4="gaff1-hc" periodicity1="1" phase1="0" k1="0" />
    <Proper class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-oh" class4="gaff1-ho" periodicity1="2" phase1="3.141594" k1="3.57732" />
    <Proper class1="gaff1-c3" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-ha" periodicity1="2" phase1="3.141594" k1="15.167" />
    <Proper class1="gaff1-ha" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-ha" periodicity1="2" phase1="3.141594" k1="15.167" />
    <Improper type1="gaff1-C4" type2="gaff1-C3" type3="gaff1-C5" type4="gaff1-H34" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C5" type2="gaff1-C4" type3="gaff1-C6" type4="gaff1-H35" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C6" type2="gaff1-C5" type3="gaff1-C7" type4="gaff1-H36" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C10" type2="gaff1-C9" type3="gaff1-C11" type4="gaff1-H39" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C11" type2="gaff1-C10" type3="gaff1-C12" type4="gaff1-H40" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C12" type2="gaff1-C11" type3="gaff1-C13" type4="gaff1-H41" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C18" type2="gaff1-C17" type3="gaff1-C19" type4="gaff1-H45" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C19" type2="gaff1-C18" type3="gaff1-C20" type4="gaff1-H46" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C20" type2="gaff1-C19" type3="gaff1-C21" type4="gaff1-H47" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C26" type2="gaff1-C25" type3="gaff1-C27" type4="gaff1-H51" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C27" type2="gaff1-C26" type3="gaff1-C28" type4="gaff1-H52" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C28" type2="gaff1-C27" type3="gaff1-C29" type4="gaff1-H53" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Proper class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-oh" periodicity1="2" phase1="3.141594" k1="15.167" />
    <Proper class1="gaff1-c3" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-oh" periodicity1="2" phase1="3.141594" k1="15.167" />
    <Proper class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-ca" periodicity1="2" phase1="3.141594" k1="15.167" />
    <Proper class1="gaff1-ca" class2="gaff1-c3" class3="gaff1-ca" class4="gaff1-ca" periodicity1="2" phase1="3.141594" k1="0" />
    <Proper class1="gaff1-c3" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-ca" periodicity1="2" phase1="3.141594" k1="15.167" />
    <Proper class1="gaff1-ca" class2="gaff1-ca" class3="gaff1-ca" class4="gaff1-oh" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C3" type2="gaff1-C2" type3="gaff1-C4" type4="gaff1-C32" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C7" type2="gaff1-C8" type3="gaff1-C2" type4="gaff1-C6" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C9" type2="gaff1-C8" type3="gaff1-C10" type4="gaff1-C14" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C13" type2="gaff1-C16" type3="gaff1-C12" type4="gaff1-C14" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C14" type2="gaff1-C9" type3="gaff1-C13" type4="gaff1-O15" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C17" type2="gaff1-C16" type3="gaff1-C18" type4="gaff1-C22" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C21" type2="gaff1-C24" type3="gaff1-C20" type4="gaff1-C22" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C22" type2="gaff1-C17" type3="gaff1-C21" type4="gaff1-O23" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C25" type2="gaff1-C24" type3="gaff1-C26" type4="gaff1-C30" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C29" type2="gaff1-C32" type3="gaff1-C28" type4="gaff1-C30" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Improper type1="gaff1-C30" type2="gaff1-C25" type3="gaff1-C29" type4="gaff1-O31" periodicity1="2" phase1="3.141594" k1="4.6024" />
    <Proper class1="gaff2-hc" class2="gaff2-c3" class3="gaff2-c1" class4="gaff2-n1" periodicity1="2" phase1="3.141594" k1="0" />
  </PeriodicTorsionForce>
  <NonbondedForce coulomb14scale="0.8333333333333334" lj14scale="0.5">
    <UseAttributeFromResidue name="charge" />
    <Atom class="gaff1-oh" sigma="0.324287133" epsilon="0.389112" />
    <Atom class="gaff1-ca" sigma="0.331521231" epsilon="0.4133792" />
    <Atom class="gaff1-c3" sigma="0.339770953" epsilon="0.4510352" />
    <Atom class="gaff1-ho" sigma="0.0537924646" epsilon="0.0196648" />
    <Atom class="gaff1-ha" sigma="0.262547852" epsilon="0.0673624001" />
    <Atom class="gaff1-hc" sigma="0.2600177" epsilon="0.0870272002" />
    <Atom class="gaff2-c3" sigma="0.339770953" epsilon="0.4510352" />
    <Atom class="gaff2-c1" sigma="0.347895949" epsilon="0.667766402" />
    <Atom class="gaff2-n1" sigma="0.327351825" epsilon="0.4594032" />
    <Atom class="gaff2-hc" sigma="0.2600177" epsilon="0.0870272002" />
  </NonbondedForce>
</ForceField>
